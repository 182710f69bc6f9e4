//! The witness: its one checkpoint for each log, and the rule by which that moves on.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use gec_os::file::{self, FileError, Lock};
use gec_records::anchors::{OWN_TRUST_VERSION, Trust};
use gec_records::buffer::collect;
use gec_records::card::PartyRole;
use gec_records::checkpoint::{Checkpoint, MAX_NOTE};
use gec_records::json::Json;
use gec_records::key::{KeyId, Signer};
use gec_records::merkle::verify_consistency;
use gec_records::{Digest, Name, Time};

use crate::AddCheckpoint;

/// The first line of each stored checkpoint.
const STORE_VERSION: &str = "gec-witness/v1\n";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the body is not an `old` line, a proof, a blank line and a gec checkpoint")]
    Malformed,
    #[error("the old size is greater than the checkpoint's")]
    Backwards,
    #[error("this witness was not told of that log; add it with `gec trust add --instance`")]
    UnknownLog,
    #[error("that log has gone on in a later epoch")]
    Superseded,
    #[error("the checkpoint is not signed by the log key of an operator in the trust file")]
    NotSigned,
    #[error("the latest checkpoint that was cosigned has size {0}")]
    Conflict(u64),
    #[error("the proof does not show that the checkpoint extends the last one")]
    Inconsistent,
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{path} cannot be used: {problem}")]
    Unusable { path: PathBuf, problem: String },
}

pub struct Witness {
    name: Name,
    signer: Signer,
    state_dir: PathBuf,
    trust_path: PathBuf,
    /// Checking a size and storing the next are one step, in this process and among processes.
    turn: Mutex<Lock>,
}

impl Witness {
    /// The trust file is read for each request, so a change takes effect at once.
    pub fn open(name: Name, signer: Signer, state_dir: &Path, trust: &Path) -> Result<Self, Error> {
        file::create_directory(state_dir)?;
        let turn = Mutex::new(Lock::acquire(state_dir.join("witness.lock"))?);
        let (state_dir, trust_path) = (state_dir.to_owned(), trust.to_owned());
        let witness = Self { name, signer, state_dir, trust_path, turn };
        witness.with_trust(|_| Ok(())).map(|()| witness)
    }

    /// Returns the line of the cosignature.
    pub fn add_checkpoint(&self, body: &[u8], now: Time) -> Result<Vec<u8>, Error> {
        let AddCheckpoint { old_size, proof, note } =
            AddCheckpoint::parse(body).ok_or(Error::Malformed)?;
        let new = Checkpoint::parse(note.as_bytes()).map_err(|_| Error::Malformed)?;
        let log_key = self.with_trust(|trust| {
            if !trust.gec_instance_ids.iter().any(|id| id == new.instance) {
                return Err(Error::UnknownLog);
            }
            let mut keys = trust.cards(PartyRole::Operator).filter_map(|card| card.log_key.0);
            keys.find(|key| new.verify(key).is_ok()).ok_or(Error::NotSigned)
        })?;
        if old_size > new.head.size {
            return Err(Error::Backwards);
        }

        let _turn = gec_os::lock(&self.turn);
        let stored = self.newest(new.instance)?;
        let old = stored.as_ref().map(|note| Checkpoint::parse(note.as_bytes())).transpose();
        let old = old.map_err(|error| unusable(&self.path(new.instance), error))?;
        if old.is_some_and(|old| old.epoch > new.epoch) {
            return Err(Error::Superseded);
        }
        let head = old.filter(|old| old.epoch == new.epoch).map(|old| old.head);
        let size = head.map_or(0, |head| head.size);
        if size != old_size {
            return Err(Error::Conflict(size));
        }
        let extends = match head.filter(|_| size > 0) {
            Some(old) => verify_consistency(
                (size, old.root),
                (new.head.size, new.head.root),
                proof.into_iter(),
            )
            .is_ok(),
            None => proof.is_empty() && (new.head.size > 0 || new.head.root == Digest::of(&[])),
        };
        if !extends {
            tracing::warn!(origin = %new.origin(), size, "refused a checkpoint that does not extend the last");
            return Err(Error::Inconsistent);
        }
        if old.is_some() && head.is_none() {
            tracing::warn!(origin = %new.origin(), "the log begins a new epoch, as after a declared loss");
        }

        let line = collect(|out| new.write_cosignature(self.name.as_str(), &self.signer, now, out));
        let unsigned =
            String::from_utf8_lossy(&collect(|out| new.write_unsigned(out))).into_owned();
        let is_the_logs = |line: &&str| {
            Checkpoint::parse(format!("{unsigned}{line}").as_bytes())
                .is_ok_and(|it| it.verify(&log_key).is_ok())
        };
        let signed = note.split_inclusive('\n').find(is_the_logs).unwrap_or_default().trim_end();
        let kept = [format!("{STORE_VERSION}{unsigned}{signed}\n").as_bytes(), &line].concat();
        file::write(self.path(new.instance), kept)?;
        Ok(line)
    }

    /// The latest checkpoint that it cosigned for an instance, in whichever epoch.
    pub fn newest(&self, instance: KeyId) -> Result<Option<String>, Error> {
        let path = self.path(instance);
        match file::read_text(&path, MAX_NOTE as u64) {
            Err(error) if error.is_not_found() => Ok(None),
            read => match read?.strip_prefix(STORE_VERSION) {
                Some(note) => Ok(Some(note.to_owned())),
                None => Err(unusable(&path, "it is damaged, or needs a newer gec")),
            },
        }
    }

    /// The same, for the origin whose SHA-256 this is in hex.
    pub fn newest_by_hash(&self, hash: &str) -> Result<Option<String>, Error> {
        for instance in
            self.with_trust(|trust| Ok(Vec::from_iter(trust.gec_instance_ids.iter())))?
        {
            let is_it = |note: &String| {
                Digest::of(note.lines().next().unwrap_or_default().as_bytes()).hex().to_string()
                    == hash
            };
            if let Some(note) = self.newest(instance)?.filter(is_it) {
                return Ok(Some(note));
            }
        }
        Ok(None)
    }

    fn path(&self, instance: KeyId) -> PathBuf {
        self.state_dir.join(instance.to_string())
    }

    fn with_trust<T>(&self, work: impl FnOnce(&Trust<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let (path, mut canonical) = (&self.trust_path, Vec::new());
        let text = file::read_text(path, 16 << 20)?;
        let json =
            Json::parse(text.as_bytes(), &mut canonical).map_err(|error| unusable(path, error))?;
        let trust: Trust<'_> = json.decode().map_err(|error| unusable(path, error))?;
        if trust.version != OWN_TRUST_VERSION {
            return Err(unusable(path, format_args!("its version must be {OWN_TRUST_VERSION}")));
        }
        work(&trust)
    }
}

fn unusable(path: &Path, problem: impl ToString) -> Error {
    Error::Unusable { path: path.to_owned(), problem: problem.to_string() }
}
