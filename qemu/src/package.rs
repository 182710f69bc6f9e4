//! Debian's packages, unpacked into the cache and never installed. It needs no root.

use std::fs;
use std::path::{Path, PathBuf};

use crate::file::{self, DirLock, FileError, cannot};
use crate::kernel::KernelError;
use crate::program::{APT_CACHE, APT_GET, DPKG_DEB, ProgramError};

/// Where `package` is unpacked, after a download on first use.
///
/// It is kept when Debian has a newer one, because that would change the measurements. Delete its
/// directory to move on.
pub(crate) fn fetch(cache_dir: &Path, package: &str) -> Result<PathBuf, KernelError> {
    let root = cache_dir.join(package);
    if !root.exists() {
        file::create_dir(cache_dir, 0o755).map_err(KernelError::Cache)?;
        let _lock = DirLock::acquire(cache_dir)?;
        if !root.exists() {
            download(cache_dir, package, &root)?;
        }
    }
    Ok(root)
}

/// `root` appears only once it is complete.
fn download(cache_dir: &Path, package: &str, root: &Path) -> Result<(), KernelError> {
    let temporary = tempfile::tempdir_in(cache_dir).map_err(cannot("write to", cache_dir))?;
    let staging = std::path::absolute(temporary.path()).map_err(cannot("find", cache_dir))?;
    // The system's lists may be absent or stale, and only root can update those.
    download_archive(&staging, package, &[])
        .or_else(|_| download_archive(&staging, package, &own_lists(&staging)?))?;
    let archives = file_names(&staging)?.into_iter().filter(|name| name.ends_with(".deb"));
    DPKG_DEB
        .run(|command| _ = command.arg("-x").args(archives).arg("root").current_dir(&staging))?;
    Ok(fs::rename(staging.join("root"), root).map_err(cannot("create", root))?)
}

/// Fetches the archive's lists into `dir`, and returns the options with which apt uses them.
fn own_lists(dir: &Path) -> Result<Vec<String>, KernelError> {
    file::create_dir(&dir.join("lists/partial"), 0o755)?;
    let dir = dir.display();
    let options = [format!("-oDir::State::Lists={dir}/lists"), format!("-oDir::Cache={dir}")];
    APT_GET.run(|command| _ = command.args(&options).arg("update")).map_err(KernelError::Lists)?;
    Ok(options.into())
}

fn download_archive(dir: &Path, package: &str, options: &[String]) -> Result<(), KernelError> {
    let is_kernel = package.starts_with("linux-image-");
    let package = if is_kernel { behind(package, options)? } else { package.to_owned() };
    APT_GET
        .run(|command| _ = command.args(options).args(["download", &package]).current_dir(dir))
        .map(drop)
        .map_err(|source| KernelError::Download { package, source })
}

fn behind(metapackage: &str, options: &[String]) -> Result<String, KernelError> {
    let listed = APT_CACHE.run(|command| _ = command.args(options).args(["depends", metapackage]));
    let listing = match listed {
        Err(ProgramError::Failed { .. }) => return Err(KernelError::UnknownPackage),
        listing => listing?,
    };
    listing
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|package| package.starts_with("linux-image-"))
        .map(str::to_owned)
        .ok_or(KernelError::UnknownPackage)
}

pub(crate) fn file_names(dir: &Path) -> Result<Vec<String>, FileError> {
    fs::read_dir(dir)
        .and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        })
        .map_err(cannot("list", dir))
}
