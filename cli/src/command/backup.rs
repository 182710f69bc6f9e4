//! `gec backup` and `gec restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_service::file;
use serde_json::json;

use super::Report;
use super::maintain::{Reason, replace_machine};
use crate::deployment::{CONFIG, Deployment, HOST, Platform, TPM};

/// The TPM and the key sealed to it stay behind: a copy of either is a clone, which the verifier
/// refuses. The rest of what is left out is made again from the journal.
fn is_worth_keeping(relative: &Path) -> bool {
    let name = relative.to_string_lossy();
    let is_spare = name == TPM
        || name.starts_with("tpm.")
        || name.starts_with("image.")
        || name == "console.log";
    let is_derived = relative.parent() == Some(Path::new(HOST)) && !relative.ends_with("journal");
    !is_spare
        && !is_derived
        && !["-wal", "-shm", ".lock"].iter().any(|ending| name.ends_with(ending))
}

fn files_in(root: &Path, below: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    for entry in std::fs::read_dir(root.join(below))
        .with_context(|| root.join(below).display().to_string())?
    {
        let entry = entry?;
        match below.join(entry.file_name()) {
            relative if !is_worth_keeping(&relative) => {}
            relative if entry.file_type()?.is_dir() => files_in(root, &relative, found)?,
            relative => found.push(relative),
        }
    }
    Ok(())
}

/// Copies each file that `to` lacks, and returns the names of those.
fn copy_missing(from: &Path, to: &Path) -> Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    files_in(from, Path::new(""), &mut names)?;
    names.retain(|name| !to.join(name).exists());
    // The configuration marks a directory as a whole deployment, so it goes last.
    names.sort_by_key(|name| name == Path::new(CONFIG));
    for name in &names {
        let (source, target) = (from.join(name), to.join(name));
        let (directory, partial) =
            (target.parent().unwrap_or(to), target.with_added_extension("partial"));
        file::create_directory(directory)?;
        let _may_be_missing = std::fs::remove_file(&partial);
        if name.extension().is_some_and(|extension| extension == "db") {
            // The service may be running, and SQLite alone knows what is committed.
            rusqlite::Connection::open(&source)?
                .execute("VACUUM INTO ?1", [partial.to_string_lossy()])?;
        } else {
            std::fs::copy(&source, &partial)
                .with_context(|| format!("cannot copy {}", source.display()))?;
        }
        std::fs::File::open(&partial)?.sync_all()?;
        std::fs::rename(partial, &target)?;
        file::sync_directory(directory)?;
    }
    Ok(names)
}

pub fn back_up(deployment: &Deployment, to: &Path) -> Result<Report> {
    ensure!(!to.exists(), "{} exists; give a new directory", to.display());
    ensure!(
        !std::path::absolute(to)?.starts_with(&deployment.dir),
        "a backup must be outside the deployment"
    );
    let _pause = deployment.pause()?;
    let copied = copy_missing(&deployment.dir, to)?.len();
    let text = format!("Copied {copied} files to {}. They include private keys.", to.display());
    Ok(Report::new(text, json!({"path": to, "files": copied})))
}

/// Nothing is overwritten: what survived is newer than the backup, above all the verifier's store.
pub fn restore(dir: &Path, from: &Path) -> Result<Report> {
    ensure!(from.join(CONFIG).exists(), "{} is not a backup", from.display());
    let pause =
        gec_host::Files::in_directory(dir.join(HOST)).pause(std::time::Duration::from_secs(90))?;
    let restored = copy_missing(from, dir)?;
    drop(pause);
    let deployment = Deployment::open(dir)?;
    let is_another_machine = match deployment.config.platform {
        Platform::Qemu => {
            !deployment.path(TPM).exists() && deployment.config.host.tpm_device.is_none()
        }
        // Only the operator knows whether the chip is the same.
        Platform::SevSnp => false,
        Platform::Process => !deployment.files().sealed_key().exists(),
    };
    if is_another_machine && deployment.instance().is_ok() {
        replace_machine(&deployment, &Reason { reason: "restored from a backup".into() })?;
    } else if is_another_machine && deployment.config.platform == Platform::Qemu {
        deployment.manufacture_tpm()?;
    }
    let text = format!(
        "Restored {} files, and left alone those that were there.\n\
         If the verifier has witnessed more than this log holds, `gec up` refuses until you run `gec declare-loss`.",
        restored.len()
    );
    Ok(Report::new(text, json!({"restored": restored, "machine_replaced": is_another_machine})))
}
