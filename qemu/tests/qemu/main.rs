//! Tests against the real firmware, kernel package and programs. None waits for a guest to boot.

mod appliance;
mod child;
#[path = "../../../tests/support/firmware.rs"]
mod firmware;
mod image;
mod launch;
#[path = "../../../tests/support/needs.rs"]
mod needs;
mod release;
mod snp;

use std::path::Path;

use gec_qemu::{Firmware, Image, Inputs, Kernel, default_cache_dir};

/// Any dynamically linked program will do for a runtime.
const RUNTIME: &str = "/usr/bin/true";

fn kernel() -> Kernel {
    Kernel::fetch(&default_cache_dir().unwrap()).unwrap()
}

fn build_with(runtime: impl AsRef<Path>, anchors_hash: [u8; 32], out_dir: &Path) -> Image {
    let (kernel, firmware) = (&kernel(), &Firmware::system().unwrap());
    let inputs = Inputs { runtime: runtime.as_ref(), kernel, firmware, anchors_hash };
    Image::build(inputs, out_dir).unwrap()
}

fn build(out_dir: &Path) -> Image {
    build_with(RUNTIME, [1; 32], out_dir)
}
