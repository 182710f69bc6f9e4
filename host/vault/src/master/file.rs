//! A master key in a file that only its owner can read.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use gec_os::file;
use gec_records::Digest;
use zeroize::Zeroizing;

use crate::Error;
use crate::cipher::Secret;
use crate::error::failed;

const HEADER: &str = "gec-master-key/v1\n";

pub(super) fn id_of(secret: &Secret) -> String {
    hex::encode(&Digest::of_parts(&[HEADER.as_bytes(), &**secret]).0[..8])
}

pub(super) fn create(path: &Path, secret: &Secret) -> Result<(), Error> {
    let digits = Zeroizing::new(hex::encode(&secret[..]));
    Ok(file::create_secret(path, Zeroizing::new([HEADER, &digits, "\n"].concat()).as_bytes())?)
}

pub(super) fn load(path: &Path, id: &str) -> Result<Option<Secret>, Error> {
    let mode = match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        found => found.map_err(failed("read", path))?.permissions().mode(),
    };
    if mode & 0o077 != 0 {
        return Err(Error::Exposed(path.into()));
    }
    let (text, mut secret) = (Zeroizing::new(file::read_text(path, 4096)?), Secret::default());
    let digits = text.strip_prefix(HEADER).unwrap_or_default().trim();
    match hex::decode_to_slice(digits, &mut *secret) {
        Ok(()) if id_of(&secret) == id => Ok(Some(secret)),
        _ => Err(Error::NotMaster(path.into())),
    }
}

/// Overwrites the file and removes it. It is renamed first, so that a crash leaves no damaged key.
pub(super) fn shred(path: &Path) -> Result<(), Error> {
    let (doomed, directory) = (path.with_extension("revoked"), path.with_file_name("."));
    let shredded = || {
        if path.try_exists()? {
            std::fs::rename(path, &doomed)?;
            File::open(&directory)?.sync_all()?;
        }
        if doomed.try_exists()? {
            std::fs::set_permissions(&doomed, PermissionsExt::from_mode(0o600))?;
            let mut file = File::options().write(true).open(&doomed)?;
            std::io::copy(&mut std::io::repeat(0).take(file.metadata()?.len()), &mut file)?;
            file.sync_all()?;
            std::fs::remove_file(&doomed)?;
            File::open(&directory)?.sync_all()?;
        }
        Ok(())
    };
    shredded().map_err(failed("destroy", path))
}
