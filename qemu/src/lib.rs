//! Builds the enclave image, predicts its measurements and launches it.
//!
//! [`Image::build`] packs a runtime with a [`Kernel`] and a [`Firmware`]. [`Image::predict`] says
//! what a TPM will measure of it, and [`Vm::launch`] boots it with a [`SoftwareTpm`].
//! [`Image::build_snp`], [`Image::predict_snp`] and [`SnpVm::launch`] do the same for SEV-SNP, and
//! [`Appliance`] makes a disk for a machine of its own.

pub mod appliance;
mod bridge;
mod child;
mod file;
mod firmware;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod image;
mod kernel;
mod machine;
mod measurements;
mod need;
mod package;
mod program;
mod snp;
mod swtpm;
mod vm;

pub use appliance::{Appliance, ApplianceInputs, Enrolment};
pub use bridge::{build_vsock_bridge, can_build_vsock_bridge};
pub use child::Child;
pub use file::{FileError, default_cache_dir};
pub use firmware::{Firmware, FirmwareError};
pub use image::{Fault, Image, ImageError, Inputs, Release};
pub use kernel::{Kernel, KernelError};
pub use measurements::{Event, Measurements};
pub use need::Need;
pub use program::ProgramError;
pub use snp::{SnpInputs, SnpOptions};
pub use swtpm::{SoftwareTpm, SoftwareTpmError, TpmServer};
pub use vm::{ApplianceVm, Options, SnpVm, Tpm, Vm, VmError};
