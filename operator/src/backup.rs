//! Copying a deployment, and putting back what it has lost.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_host::Files;
use gec_os::file;

use crate::change::replace_machine;
use crate::deployment::{CONFIG, Deployment, HOST, Platform, TPM, TRANSPARENCY, VERIFIER};

/// The TPM and the key sealed to it stay behind: a copy of either is a clone, which the verifier
/// refuses. The rest of what is left out is made again from the journal.
fn is_worth_keeping(relative: &Path) -> bool {
    let name = relative.to_string_lossy();
    let is_spare = name == TPM
        || name.starts_with("tpm.")
        || name.starts_with("image.")
        || name == "console.log";
    let is_derived = relative.parent() == Some(Path::new(HOST))
        && !["journal", "packages", "registrations"].iter().any(|kept| relative.ends_with(kept));
    // With the master key, a backup would keep readable whatever is erased after it.
    let is_master = name == gec_vault::MASTER;
    !is_spare
        && !is_master
        && !is_derived
        && !["-wal", "-shm", ".lock"].iter().any(|ending| name.ends_with(ending))
}

fn store_of(service: &str) -> PathBuf {
    Path::new(service).join(service).with_extension("db")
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
fn copy_missing(from: &Path, to: &Path, is_on_postgres: bool) -> Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    files_in(from, Path::new(""), &mut names)?;
    names.retain(|name| !to.join(name).exists());
    // What a move to PostgreSQL left behind is out of date.
    let is_store =
        |name: &Path| [VERIFIER, TRANSPARENCY].iter().any(|service| name == store_of(service));
    names.retain(|name| !(is_on_postgres && is_store(name)));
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

/// Returns how many files it copied. What is on PostgreSQL is left out.
pub fn back_up(deployment: &Deployment, to: &Path) -> Result<usize> {
    ensure!(!to.exists(), "{} exists; give a new directory", to.display());
    ensure!(
        !std::path::absolute(to)?.starts_with(&deployment.dir),
        "a backup must be outside the deployment"
    );
    let _pause = deployment.pause()?;
    // A boot reads only the end of the journal, so this may be the first anyone hears of damage.
    deployment.files().head().context("no backup was made")?;
    let is_on_postgres = deployment.config.database.is_some();
    Ok(copy_missing(&deployment.dir, to, is_on_postgres)?.len())
}

pub struct Restored {
    pub files: Vec<PathBuf>,
    pub machine_replaced: bool,
    /// The database was not restored.
    pub is_on_postgres: bool,
    /// How many keys there are in a vault that was made after the backup's was lost. With any, the
    /// backup's is left out.
    pub later_keys: Option<u64>,
}

fn move_aside(path: &Path) -> std::io::Result<()> {
    std::fs::rename(path, path.with_extension(format!("replaced-{}", gec_os::now().millis())))
}

/// Nothing is overwritten: what survived is newer than the backup, above all the verifier's store.
pub fn restore(dir: &Path, from: &Path) -> Result<Restored> {
    ensure!(from.join(CONFIG).exists(), "{} is not a backup", from.display());
    let files = Files::in_directory(dir.join(HOST));
    let pause = files.pause(std::time::Duration::from_secs(90))?;
    let size = |files: &Files| files.head().map(|head| head.map_or(0, |head| head.size));
    let own = size(&files).context("move the journal aside, and run this again")?;
    let backed_up = size(&Files::in_directory(from.join(HOST)))?;
    let configured = if dir.join(CONFIG).exists() { dir } else { from };
    let is_on_postgres = Deployment::open(configured)?.config.database.is_some();
    let store = store_of(VERIFIER);
    let witness_goes_back =
        !is_on_postgres && from.join(&store).exists() && !dir.join(&store).exists();
    ensure!(
        !witness_goes_back || own <= backed_up,
        "the backup's verifier knows only {backed_up} of this log's {own} entries, and would never \
         accept the rest; export them, move host/journal aside, and run this again"
    );
    let vault_in = |dir| gec_vault::Config::in_deployment(dir, Default::default());
    let (vault, later_keys) = (vault_in(dir), vault_in(dir).keys_if_unrelated_to(&vault_in(from)));
    let later_keys = later_keys.context("move vault/ aside, and run this again")?;
    // A refused boot leaves an empty journal, which must not keep the real one out.
    if own < backed_up && files.journal().exists() {
        move_aside(&files.journal())?;
    }
    // Nor must a vault that a boot made after the real one was lost.
    if later_keys == Some(0) {
        move_aside(&vault.keys_dir)?;
    }
    let restored = copy_missing(from, dir, is_on_postgres)?;
    drop(pause);
    let deployment = Deployment::open(dir)?;
    // With the witness gone too, only the operator's word can tell of a loss.
    let is_another_machine = witness_goes_back
        || match deployment.config.platform {
            Platform::Qemu | Platform::Appliance => {
                deployment.has_software_tpm() && !deployment.path(TPM).exists()
            }
            // Only the operator knows whether the chip is the same.
            Platform::SevSnp => false,
            Platform::Process => !deployment.files().sealed_key().exists(),
        };
    if is_another_machine && deployment.instance().is_ok() {
        let reason = match witness_goes_back {
            true => format!(
                "restored from a backup together with the verifier; anything that was witnessed \
                 after the first {backed_up} entries is lost"
            ),
            false => "restored from a backup".into(),
        };
        replace_machine(&deployment, &reason)?;
    } else if is_another_machine && deployment.has_software_tpm() {
        deployment.manufacture_tpm()?;
    }
    Ok(Restored {
        files: restored,
        machine_replaced: is_another_machine,
        is_on_postgres,
        later_keys,
    })
}
