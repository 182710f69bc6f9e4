//! What a machine needs in order to build and boot an image.

use std::error::Error;
use std::path::PathBuf;

use crate::bridge::{self, find_vsock_bridge};
use crate::file::{self, default_cache_dir};
use crate::firmware::{self, Firmware};
use crate::kernel::Kernel;
use crate::program::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Setpriv,
    Qemu,
    Firmware,
    SoftwareTpm,
    VsockBridge,
    Kernel,
}

impl Need {
    pub const ALL: [Self; 6] = [
        Self::Setpriv,
        Self::Qemu,
        Self::Firmware,
        Self::SoftwareTpm,
        Self::VsockBridge,
        Self::Kernel,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Setpriv => SETPRIV.name,
            Self::Qemu => "qemu",
            Self::Firmware => "OVMF",
            Self::SoftwareTpm => SWTPM.name,
            Self::VsockBridge => VSOCK_BRIDGE.name,
            Self::Kernel => "kernel",
        }
    }

    /// Where it is or will come from, or else how to get it. Nothing is fetched or started.
    pub fn check(self) -> Result<String, String> {
        self.find().map_err(|error| error.to_string())
    }

    fn find(self) -> Result<String, Box<dyn Error>> {
        let shown = |path: PathBuf| path.display().to_string();
        Ok(match self {
            Self::Setpriv => shown(SETPRIV.find()?),
            Self::Qemu => shown(QEMU.find()?),
            Self::Firmware => {
                let code = Firmware::system()?.code;
                firmware::volume_digests(&file::read(&code)?)?;
                shown(code)
            }
            Self::SoftwareTpm => {
                let swtpm = SWTPM.find()?;
                SWTPM_SETUP.find().and(SWTPM_LOCALCA.find())?;
                shown(swtpm)
            }
            Self::VsockBridge => match find_vsock_bridge() {
                Err(_) if bridge::can_build_vsock_bridge() => {
                    format!(
                        "cargo will build it into {} at the first boot",
                        shown(writable_cache()?)
                    )
                }
                found => shown(found?),
            },
            Self::Kernel => match Kernel::cached(&default_cache_dir()?) {
                Some(kernel) => format!("Linux {}", kernel?.release()),
                None => {
                    APT_GET.find().and(APT_CACHE.find()).and(DPKG_DEB.find())?;
                    format!("apt will download it into {}, without root", shown(writable_cache()?))
                }
            },
        })
    }
}

fn writable_cache() -> Result<PathBuf, Box<dyn Error>> {
    let cache = default_cache_dir()?;
    let nearest = cache.ancestors().find(|dir| dir.exists()).unwrap_or(".".as_ref());
    match tempfile::tempfile_in(nearest) {
        Ok(_) => Ok(cache),
        Err(error) => {
            Err(format!("cannot write {}: {error}; name another in GEC_CACHE", cache.display())
                .into())
        }
    }
}
