//! Copying a deployment, and putting back what it has lost.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gec_host::Files;
pub use gec_host::journal::Copied;
use gec_host::journal::{CopyOptions, ReadLock};
use gec_kia_verifier::Verifier;
use gec_os::file;
use gec_records::checkpoint::Checkpoint;

use crate::change::replace_machine;
use crate::deployment::{CONFIG, Deployment, HOST, Platform, TPM, TRANSPARENCY, VERIFIER};

const PATIENCE: Duration = Duration::from_secs(90);

/// The TPM and the key sealed to it stay behind: a copy of either is a clone, which the verifier
/// refuses. The journal is copied by itself, and the rest of what is left out is made again from it.
fn is_worth_keeping(relative: &Path) -> bool {
    let name = relative.to_string_lossy();
    let is_spare = name == TPM
        || name.starts_with("tpm.")
        || name.starts_with("image.")
        || name == "console.log"
        || name == crate::staging::CHANGE;
    let is_derived = relative.parent() == Some(Path::new(HOST))
        && !["packages", "registrations"].iter().any(|kept| relative.ends_with(kept));
    // With the master key, a backup would keep readable whatever is erased after it.
    let is_master = name == gec_vault::MASTER;
    !is_spare
        && !is_master
        && !is_derived
        && !["-wal", "-shm", ".lock", ".partial"].iter().any(|ending| name.ends_with(ending))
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

fn is_store(name: &Path) -> bool {
    name.extension().is_some_and(|extension| extension == "db")
}

/// The files of `from` that `to` lacks, in the order in which to copy them.
fn missing(from: &Path, to: &Path, is_on_postgres: bool) -> Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    files_in(from, Path::new(""), &mut names)?;
    names.retain(|name| !to.join(name).exists());
    // What a move to PostgreSQL left behind is out of date.
    let has_moved =
        |name: &Path| [VERIFIER, TRANSPARENCY].iter().any(|service| name == store_of(service));
    names.retain(|name| !(is_on_postgres && has_moved(name)));
    // A store must be no older than a file that tells of it. The configuration marks a directory as
    // a whole deployment, so it goes last.
    names.sort_by_key(|name| (name == Path::new(CONFIG), is_store(name)));
    Ok(names)
}

/// Returns false if the file has gone, as a running host's temporary ones do.
fn copy(source: &Path, target: &Path) -> Result<bool> {
    let (directory, partial) =
        (target.parent().unwrap_or(target), target.with_added_extension("partial"));
    file::create_directory(directory)?;
    let _may_be_missing = std::fs::remove_file(&partial);
    let failed = || format!("cannot copy {}", source.display());
    if is_store(source) {
        // The service may be running, and SQLite alone knows what is committed.
        let store = rusqlite::Connection::open(source).with_context(failed)?;
        store.execute("VACUUM INTO ?1", [partial.to_string_lossy()]).with_context(failed)?;
    } else {
        match std::fs::copy(source, &partial) {
            Err(error) if error.kind() == ErrorKind::NotFound && !source.exists() => {
                return Ok(false);
            }
            copied => copied.with_context(failed)?,
        };
    }
    std::fs::File::open(&partial)?.sync_all()?;
    std::fs::rename(partial, target)?;
    file::sync_directory(directory)?;
    Ok(true)
}

#[derive(Debug, Default)]
pub struct Options {
    /// An earlier backup, with which to share the segments and packages that have not changed.
    pub since: Option<PathBuf>,
    /// Leave out the segments that have moved elsewhere.
    pub skip_moved: bool,
}

/// Returns how many files it copied. What is on PostgreSQL is left out.
pub fn back_up(deployment: &Deployment, to: &Path) -> Result<usize> {
    Ok(back_up_with(deployment, to, &Options::default())?.written)
}

/// A running enclave goes on serving. The backup has each entry that was acknowledged before it.
pub fn back_up_with(deployment: &Deployment, to: &Path, options: &Options) -> Result<Copied> {
    ensure!(!to.exists(), "{} exists; give a new directory", to.display());
    ensure!(
        !std::path::absolute(to)?.starts_with(&deployment.dir),
        "a backup must be outside the deployment"
    );
    if let Some(since) = &options.since {
        ensure!(since.join(CONFIG).exists(), "{} is not a backup", since.display());
    }
    let _unchanged =
        deployment.files().keep_unchanged(PATIENCE).context("a change is under way")?;
    let _turn = deployment.turn()?;
    file::create_directory(to)?;
    let copied = copy_deployment(deployment, to, options);
    copied.inspect_err(|_| drop(std::fs::remove_dir_all(to))).context("no backup was made")
}

fn copy_deployment(deployment: &Deployment, to: &Path, options: &Options) -> Result<Copied> {
    let (files, is_on_postgres) = (deployment.files(), deployment.config.database.is_some());
    let (no_expiry, mut copied) = (ReadLock::wait(&files)?, Copied::default());
    let note = files.last_checkpoint()?;
    let checkpoint = note.as_deref().map(Checkpoint::parse).transpose()?;
    let mut size = checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.head.size);

    // The verifier must know every boot in the journal, and the journal have all that the verifier
    // has witnessed. The vault and the transparency log may be ahead of both.
    let store = store_of(VERIFIER);
    let has_store = !is_on_postgres && deployment.path(&store).exists();
    if has_store && copy(&deployment.path(&store), &to.join(&store))? {
        let instance = checkpoint.map(|checkpoint| checkpoint.instance);
        let witnessed = instance.map(|id| Verifier::witnessed_in(&to.join(VERIFIER), id));
        // A journal that has lost witnessed entries is backed up as it is.
        let present = files.head()?.map_or(0, |head| head.size);
        size = size.max(witnessed.transpose()?.unwrap_or(0).min(present));
    }
    if size > 0 {
        let earlier = options.since.as_ref().map(|since| Files::in_directory(since.join(HOST)));
        let options = CopyOptions { earlier, skip_moved: options.skip_moved };
        let copy = Files::in_directory(to.join(HOST));
        copied = files.copy_journal(&no_expiry, size, &copy, &options)?;
    }
    copied.written += usize::from(has_store);
    for name in missing(&deployment.dir, to, is_on_postgres)? {
        let (source, target) = (deployment.dir.join(&name), to.join(&name));
        if options.since.as_ref().is_some_and(|since| share_package(&name, since, &source, &target))
        {
            copied.shared += 1;
        } else {
            copied.written += usize::from(copy(&source, &target)?);
        }
    }
    Ok(copied)
}

/// A package never changes once it has its name.
fn share_package(name: &Path, since: &Path, source: &Path, target: &Path) -> bool {
    let length = |path: &Path| path.metadata().ok().map(|file| file.len());
    let (earlier, directory) = (since.join(name), target.parent().unwrap_or(target));
    name.starts_with(Path::new(HOST).join("packages"))
        && name.extension().is_some_and(|extension| extension == "json")
        && length(&earlier) == length(source)
        && file::create_directory(directory).is_ok()
        && std::fs::hard_link(earlier, target).is_ok()
        && file::sync_directory(directory).is_ok()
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
    let pause = files.pause(PATIENCE)?;
    files.mend_journal(&pause).context("move the journal aside, and run this again")?;
    let size = |files: &Files| files.head().map(|head| head.map_or(0, |head| head.size));
    let own = size(&files).context("move the journal aside, and run this again")?;
    let backup = Files::in_directory(from.join(HOST));
    let backed_up = size(&backup)?;
    let configured = if dir.join(CONFIG).exists() { dir } else { from };
    let is_on_postgres = Deployment::open(configured)?.config.database.is_some();
    let store = store_of(VERIFIER);
    let witness_goes_back =
        !is_on_postgres && from.join(&store).exists() && !dir.join(&store).exists();
    ensure!(
        !witness_goes_back || own <= backed_up,
        "the backup's verifier knows only {backed_up} of this log's {own} entries, and would never \
         accept the rest; export them, move host/ aside, and run this again"
    );
    let vault_in = |dir| gec_vault::Config::in_deployment(dir, Default::default());
    let (vault, later_keys) = (vault_in(dir), vault_in(dir).keys_if_unrelated_to(&vault_in(from)));
    let later_keys = later_keys.context("move vault/ aside, and run this again")?;
    let made = files.restore_journal(&backup, &pause)?;
    let mut restored: Vec<_> =
        made.iter().filter_map(|path| Some(path.strip_prefix(dir).ok()?.to_owned())).collect();
    // A vault that a boot made after the real one was lost must not keep that out.
    if later_keys == Some(0) {
        move_aside(&vault.keys_dir)?;
    }
    for name in missing(from, dir, is_on_postgres)? {
        restored.extend(copy(&from.join(&name), &dir.join(&name))?.then_some(name));
    }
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
