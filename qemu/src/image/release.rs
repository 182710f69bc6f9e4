//! A release: all of an image but its anchors, which are the only part that a deployment chooses.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use gec_attestation::release::command_line;
use gec_records::Digest;
use gec_records::json::{Encode, List, Omit, Text};
use gec_records::release::{self, Measurement};
use serde::{Deserialize, Serialize};

use super::{FIRMWARE, INITRAMFS, KERNEL, KERNEL_PARAMETERS, Parts, VARIABLES};
use crate::machine::DRIVERS;
use crate::measurements::{Measurements, sha256};
use crate::{Firmware, Image, ImageError, Kernel, file};

const MANIFEST: &str = "release.json";
const VERSION: u32 = 1;

/// A directory whose files agree with its manifest.
#[derive(Clone, Debug)]
pub struct Release {
    dir: PathBuf,
    manifest: Manifest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    version: u32,
    name: String,
    commit: Option<String>,
    kernel_release: String,
    kernel_parameters: String,
    sha256: BTreeMap<String, String>,
}

impl Release {
    /// Packs `runtime` with this machine's libraries. The release names no commit, since nothing
    /// says that anyone could build the same again.
    pub fn pack(
        name: &str,
        runtime: &Path,
        kernel: &Kernel,
        firmware: &Firmware,
        out_dir: &Path,
    ) -> Result<Self, ImageError> {
        let parts = Self::gather(runtime, Path::new("/"), kernel, firmware)?;
        Self::write(name, None, kernel.release(), &parts, out_dir)
    }

    /// Packs `runtime`, built from `commit`, with the kernel, firmware and libraries of the Debian
    /// packages that are unpacked in `sysroot`. A library that is not there is an error.
    pub fn pack_from(
        name: &str,
        commit: &str,
        runtime: &Path,
        sysroot: &Path,
        out_dir: &Path,
    ) -> Result<Self, ImageError> {
        let kernel = Kernel::at(sysroot)?;
        let firmware = Firmware::at(&sysroot.join("usr/share/OVMF"))?;
        let parts = Self::gather(runtime, sysroot, &kernel, &firmware)?;
        Self::write(name, Some(commit), kernel.release(), &parts, out_dir)
    }

    fn gather(
        runtime: &Path,
        root: &Path,
        kernel: &Kernel,
        firmware: &Firmware,
    ) -> Result<Parts, ImageError> {
        Ok(Parts {
            firmware: file::read(&firmware.code)?,
            variables: file::read(&firmware.variables)?,
            ..Parts::new(runtime, root, kernel, &DRIVERS, [0; 32])?
        })
    }

    fn write(
        name: &str,
        commit: Option<&str>,
        kernel_release: &str,
        parts: &Parts,
        dir: &Path,
    ) -> Result<Self, ImageError> {
        file::create_dir(dir, 0o755)?;
        let mut manifest = Manifest {
            version: VERSION,
            name: name.to_owned(),
            commit: commit.map(str::to_owned),
            kernel_release: kernel_release.to_owned(),
            kernel_parameters: KERNEL_PARAMETERS.to_owned(),
            sha256: BTreeMap::new(),
        };
        for (name, contents) in [
            (FIRMWARE, &parts.firmware),
            (VARIABLES, &parts.variables),
            (KERNEL, &parts.kernel),
            (INITRAMFS, &parts.initramfs),
        ] {
            file::write(dir, name, contents)?;
            manifest.sha256.insert(name.to_owned(), hex::encode(sha256(contents)));
        }
        let release = Self { dir: dir.to_owned(), manifest };
        release.write_manifest(dir).map(|()| release)
    }

    fn write_manifest(&self, dir: &Path) -> Result<(), ImageError> {
        let json = serde_json::to_string_pretty(&self.manifest)
            .map_err(|source| ImageError::Manifest { path: dir.join(MANIFEST), source })?;
        Ok(file::write(dir, MANIFEST, format!("{json}\n").as_bytes())?)
    }

    /// Whether `dir` is a release, or an image that was made from one.
    pub fn is_in(dir: &Path) -> bool {
        dir.join(MANIFEST).exists()
    }

    pub fn open(dir: &Path) -> Result<Self, ImageError> {
        let path = dir.join(MANIFEST);
        let manifest: Manifest = serde_json::from_slice(&file::read(&path)?)
            .map_err(|source| ImageError::Manifest { path, source })?;
        if manifest.version != VERSION {
            return Err(ImageError::Version(manifest.version));
        }
        let release = Self { dir: dir.to_owned(), manifest };
        release.parts([0; 32]).map(|_| release)
    }

    pub fn name(&self) -> &str {
        &self.manifest.name
    }

    /// Writes the image that a deployment with these anchors boots. It is a release as well, so the
    /// next can be made from it when the anchors change.
    pub fn image(&self, anchors_hash: [u8; 32], out_dir: &Path) -> Result<Image, ImageError> {
        let parts = self.parts(anchors_hash)?;
        let image = Image::write(&parts, &self.manifest.kernel_release, anchors_hash, out_dir)?;
        self.write_manifest(out_dir).map(|()| image)
    }

    /// Its entry in a trust file, as JSON. The measurements are worked out from the files.
    pub fn describe(&self) -> Result<Vec<u8>, ImageError> {
        let parts = self.parts([0; 32])?;
        let measurements = Measurements::of(&parts)?;
        let fixed = measurements.events().iter().filter(|event| event.pcr != 9);
        let events: Vec<_> = fixed
            .map(|it| Measurement {
                pcr: it.pcr.into(),
                label: it.label,
                digest: Digest(it.digest),
            })
            .collect();
        let described = release::Release {
            name: Text::new(&self.manifest.name),
            commit: Omit(self.manifest.commit.as_deref()),
            events: List::new(&events),
            kernel_parameters: &self.manifest.kernel_parameters,
            initramfs: Digest::of(&parts.initramfs),
            withdrawn_at: Omit::NONE,
        };
        Ok(described.to_json())
    }

    fn parts(&self, anchors_hash: [u8; 32]) -> Result<Parts, ImageError> {
        let part = |name: &str| {
            let path = self.dir.join(name);
            let contents = file::read(&path)?;
            let is_listed = self.manifest.sha256.get(name) == Some(&hex::encode(sha256(&contents)));
            if is_listed { Ok(contents) } else { Err(ImageError::Altered(path)) }
        };
        Ok(Parts {
            firmware: part(FIRMWARE)?,
            variables: part(VARIABLES)?,
            kernel: part(KERNEL)?,
            initramfs: part(INITRAMFS)?,
            command_line: command_line(&self.manifest.kernel_parameters, anchors_hash).into(),
        })
    }
}
