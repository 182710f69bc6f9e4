//! How `gec vault rotate` and `gec vault revoke` have a running host do the work, a page of keys at
//! a time between the calls that it serves.

use std::path::PathBuf;
use std::time::SystemTime;

use gec_os::file;
use gec_records::Time;
use gec_vault::Vault;

use crate::{Error, Files};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum VaultChange {
    Rotate,
    Revoke,
}

impl VaultChange {
    fn text(self) -> &'static str {
        match self {
            Self::Rotate => "gec-vault-request/v1\nrotate\n",
            Self::Revoke => "gec-vault-request/v1\nrevoke\n",
        }
    }
}

/// A request is one file until the host has begun on it, and another until that has finished.
pub struct VaultRequest {
    asked: PathBuf,
    begun: PathBuf,
}

impl Files {
    pub fn vault_request(&self) -> VaultRequest {
        let asked = self.directory().join("vault-request");
        VaultRequest { begun: asked.with_extension("begun"), asked }
    }
}

impl VaultRequest {
    pub fn make(&self, change: VaultChange) -> Result<(), Error> {
        Ok(file::write(&self.asked, change.text())?)
    }

    /// When anything was last done about it. None once it is finished.
    pub fn touched_at(&self) -> Option<SystemTime> {
        let modified = |path: &PathBuf| path.metadata().and_then(|file| file.modified()).ok();
        modified(&self.asked).or_else(|| modified(&self.begun))
    }

    /// For whoever holds the vault next. Returns whether the host had not begun.
    pub fn withdraw(&self, _: &crate::Pause) -> bool {
        self.finish();
        std::fs::remove_file(&self.asked).is_ok()
    }

    /// Begins what has been asked for. Returns whether any request is under way.
    pub(super) fn take_up(&self, vault: &mut Vault, now: Time) -> Result<bool, Error> {
        // A master key that was put back since this boot is found only by opening the vault again.
        if self.asked.exists() && vault.unreadable()?.is_empty() {
            match file::read_text(&self.asked, 1 << 10)? {
                text if text == VaultChange::Rotate.text() => vault.rotate(now)?,
                text if text == VaultChange::Revoke.text() => vault.revoke(now, false)?,
                _ => return Err(Error::Stored(format!("{} is damaged", self.asked.display()))),
            }
            std::fs::rename(&self.asked, &self.begun)?;
            file::sync_directory(self.asked.with_file_name(""))?;
        }
        Ok(self.begun.exists())
    }

    pub(super) fn touch(&self) {
        let touched = std::fs::File::open(&self.begun);
        let _there_may_be_none = touched.and_then(|file| file.set_modified(SystemTime::now()));
    }

    pub(super) fn finish(&self) {
        let _there_may_be_none = std::fs::remove_file(&self.begun);
    }
}
