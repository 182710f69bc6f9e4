//! Takes the verifier's checkpoints on to the witnesses that the anchors name.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use gec_os::{file, keyfile, lock};
use gec_records::anchors::Anchors;
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::entry::{Line, lines};
use gec_records::json::Json;
use gec_records::{Digest, Name};
use gec_transport::http;
use gec_witness::{Member, Panel, Tree};

use crate::journal::Reader;
use crate::{Config, Error};

/// How the host reaches the witnesses. Each boot asks afresh.
pub struct Witnesses {
    /// The private key by which they know the log.
    pub log_key: PathBuf,
    #[allow(clippy::type_complexity, reason = "it is named here alone")]
    pub connect: Box<dyn Fn(Name) -> Result<http::Client, Error> + Send + Sync>,
}

pub(super) struct Quorum {
    panel: Panel,
    size: usize,
    tree: Arc<Mutex<Tree>>,
    /// In the journal, at or before the first entry that the tree lacks.
    offset: Option<u64>,
}

impl Quorum {
    /// None if the anchors name no witness.
    pub fn new(config: &Config, witnesses: Option<&Witnesses>) -> Result<Option<Self>, Error> {
        let (text, mut canonical) = (file::read_text(&config.anchors_path, 1 << 20)?, Vec::new());
        let anchors = Json::parse(text.as_bytes(), &mut canonical).ok();
        // Anchors that cannot be read are for the enclave to refuse.
        let anchors = anchors.and_then(|json| json.decode::<Anchors<'_>>().ok());
        let Some(anchors) = anchors.filter(|anchors| anchors.threshold() > 0) else {
            return Ok(None);
        };
        let unknown =
            || Error::Stored("the anchors name witnesses, and the host was told of none".into());
        let Witnesses { log_key, connect } = witnesses.ok_or_else(unknown)?;
        let log_key = keyfile::load(log_key).map_err(|error| Error::Stored(error.to_string()))?;
        let members =
            anchors.witnesses().map(|witness| Ok(Member { witness, http: connect(witness.name)? }));
        let members = members.collect::<Result<Vec<_>, Error>>()?;
        let (size, tree) = (members.len(), Arc::new(Mutex::new(Tree::open(&config.files.tree())?)));
        let panel = Panel::new(members, anchors.threshold() as usize, log_key, &tree);
        Ok(Some(Self { panel, size, tree, offset: None }))
    }

    /// Returns the note with enough cosignatures, and whether it has those of all the witnesses.
    pub fn cosign(
        &mut self,
        config: &Config,
        note: &str,
        end: u64,
        locate: impl Fn(u64) -> Result<Option<u64>, Error>,
    ) -> Result<(String, bool), Error> {
        let stored = |error: &dyn ToString| Error::Stored(error.to_string());
        let checkpoint = Checkpoint::parse(note.as_bytes()).map_err(|error| stored(&error))?;
        if self.offset.is_none() {
            self.offset = locate(lock(&self.tree).size().min(checkpoint.head.size - 1))?;
        }
        // The tree may be of a log that was since restored, or have been torn by a crash.
        if !self.grow(config, checkpoint.head, end)? {
            lock(&self.tree).clear()?;
            self.offset = None;
            if !self.grow(config, checkpoint.head, end)? {
                return Err(stored(&"the journal does not give its checkpoint's root"));
            }
        }
        let lines = self.panel.gather(&checkpoint).map_err(|shortfall| stored(&shortfall))?;
        Ok((format!("{note}{}", lines.concat()), lines.len() == self.size))
    }

    /// Returns whether the tree now has `head`.
    fn grow(&mut self, config: &Config, head: TreeHead, end: u64) -> Result<bool, Error> {
        let (mut tree, mut reader) =
            (lock(&self.tree), Reader::open(&config.files.journal(), self.offset)?);
        while tree.size() < head.size
            && let Some(batch) = reader.next_before(end)?
        {
            let hashes = lines(&batch.entries).map(chain_hash).collect::<Result<Vec<_>, _>>()?;
            let Some(known) = tree.size().checked_sub(batch.size - hashes.len() as u64) else {
                return Ok(false);
            };
            tree.extend(hashes.into_iter().skip(known as usize))?;
            self.offset = Some(reader.offset());
        }
        Ok(tree.root(head.size).is_ok_and(|root| root == head.root))
    }
}

fn chain_hash(line: &[u8]) -> Result<Digest, Error> {
    Ok(match Line::read(line)? {
        Line::Whole(entry) => entry.chain_hash,
        Line::Expired(stub) => stub.chain_hash,
    })
}
