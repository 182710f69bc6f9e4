//! How much of the log is witnessed, and how long the rest has waited.

use gec_records::Time;
use gec_records::checkpoint::{Checkpoint, Origin};
use gec_records::outcome::Code;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::state::Tag;

/// This boot's entries that are not witnessed yet.
#[derive(Default)]
pub(crate) struct Exposure {
    /// The latest checkpoints, newest first, each with the time of the first entry that it added.
    signed: heapless::Deque<(Tag, Time), 16_384>,
    /// Of the first entry that no checkpoint covers.
    unsigned_since: Option<Time>,
    unwitnessed_since: Option<Time>,
    /// The sequence of the boot's first entry.
    pub boot_entry: u64,
}

impl Exposure {
    pub fn add_entry(&mut self, now: Time) {
        self.unsigned_since.get_or_insert(now);
        self.unwitnessed_since.get_or_insert(now);
    }

    fn add_checkpoint(&mut self, root: Tag) {
        if let Some(since) = self.unsigned_since.take() {
            self.signed.truncate(self.signed.capacity().saturating_sub(1));
            let _has_room = self.signed.push_front((root, since));
        }
    }

    /// Only a checkpoint from this boot counts: one from a clone that shares our key could be of
    /// the same size and another history. Those before it are of no more use.
    fn cover(&mut self, root: Tag) -> Option<()> {
        let newer = self.signed.iter().position(|(own, _)| *own == root)?;
        let next = newer.checked_sub(1).and_then(|next| self.signed.get(next));
        self.unwitnessed_since = next.map(|(_, since)| *since).or(self.unsigned_since);
        self.signed.truncate(newer.saturating_add(1));
        Some(())
    }
}

impl<P: Platform> Gec<'_, P> {
    fn log_origin(&self) -> Origin {
        let epoch = if self.identity.threshold > 0 { self.state.head().latest_loss } else { 0 };
        Origin { instance: self.identity.instance, epoch }
    }

    pub fn checkpoint(&mut self, out: &mut P::Buffer) -> Result {
        let head = self.state.head().chain.head();
        self.memory.exposure.add_checkpoint(head.root.into());
        Ok(self.log_origin().sign(head, &self.identity.signer, out)?)
    }

    /// Requires the verifier's cosignature and the anchors' threshold of witnesses. Returns how
    /// many witnesses cosigned.
    pub fn check_cosigned(&self, checkpoint: &Checkpoint<'_>, code: Code) -> Result<u64> {
        checkpoint.verify_cosignature(&self.identity.verifier).or_refuse(code, "witness")?;
        let origin = Origin { instance: checkpoint.instance, epoch: checkpoint.epoch };
        (origin == self.log_origin()).then_some(()).or_refuse(code, "it is of another log")?;
        let found = checkpoint.witnessed_by(&self.identity.anchors()?);
        let enough = (found >= self.identity.threshold).then_some(found);
        enough.or_refuse(code, "fewer witnesses cosigned the checkpoint than the anchors demand")
    }

    pub fn take_witnessed(&mut self, note: &[u8]) -> Result {
        let invalid = Code::RecordInvalid;
        let checkpoint = Checkpoint::parse(note).or_refuse(invalid, "witnessed checkpoint")?;
        self.check_cosigned(&checkpoint, invalid)?;
        let covered = self.memory.exposure.cover(checkpoint.head.root.into());
        covered.or_refuse(invalid, "the cosigned checkpoint is not one of this boot's latest")?;
        self.memory.witnessed = checkpoint.head.size;
        self.state.forget_witnessed(checkpoint.head.size);
        Ok(())
    }

    /// Bounds what a host can take back by restoring its directory.
    pub fn check_window(&self) -> Result {
        let limits = self.memory.exposure.unwitnessed_since.zip(self.identity.window_seconds);
        match limits.filter(|(since, window)| since.plus_seconds(*window) < self.now) {
            Some((since, window)) => Err(refusal!(
                WitnessOverdue,
                "the log has not been witnessed since {since}, and the limit is {window} s; \
                 nothing is permitted until the verifier and the witnesses are back"
            )),
            None => Ok(()),
        }
    }

    /// Nothing is acknowledged until the boot's own first entry is witnessed, or a host could run a
    /// whole boot, take it back, and show a log that only ever stopped cleanly.
    pub fn awaits_witness(&self, sequence: u64, witness_required: bool) -> bool {
        let boot = self.memory.exposure.boot_entry;
        let awaited = if witness_required { sequence.max(boot) } else { boot };
        awaited >= self.memory.witnessed
    }
}
