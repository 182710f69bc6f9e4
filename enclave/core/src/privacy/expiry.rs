//! Says which keys and records have outlived their windows (ACGP-5 6), and signs the evidence.
//!
//! The host shows what it would delete. It gains nothing by showing a forgery: the evidence is over
//! the hashes of what was shown, and vouches for no other entry.

use gec_records::buffer::Write;
use gec_records::entry::{Entry, Payload, lines};
use gec_records::envelope::{DataKey, Purpose};
use gec_records::event::Event;
use gec_records::event::privacy::{DataKeysExpired, PayloadStatus, RecordsExpired};
use gec_records::outcome::Code;
use gec_records::retention::Stub;
use gec_records::{Digest, Time};

use super::erasure::shown;
use crate::Platform;
use crate::limits::DAY;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::scratch::Array;

pub(crate) struct ExpiryRun {
    /// A hold or a longer window that comes during the run voids it.
    privacy_version: u64,
    next_sequence: u64,
    evidence: RecordsExpired,
}

impl<P: Platform> Gec<'_, P> {
    /// The host can make the clock run fast, but not past the end of the verifier's result.
    fn check_clock(&self) -> Result {
        require!(
            self.now < self.identity.expires_at,
            AttestationLost,
            "nothing expires until the verifier has vouched for the time again"
        );
        Ok(())
    }

    pub fn expire_keys(&mut self, keys: &[u8], out: &mut P::Buffer) -> Result {
        self.check_clock()?;
        let window_days = self.state.head().personal_data_days;
        let latest = self.now.millis().saturating_sub(window_days.saturating_mul(DAY * 1000));
        let is_due = |key: &DataKey<'_>| {
            let has_left =
                key.purpose == Purpose::Member && !self.state.members.contains_key(&key.id().0);
            (key.purpose == Purpose::PersonalData || has_left)
                && key.created_at.millis() <= latest
                && self.hold_on(key.subjects).is_none()
        };
        let due = Array::<P::Buffer>::of(shown(keys)?.filter(is_due).map(|key| key.id()))?;
        if due.size() > 0 {
            let expired = DataKeysExpired {
                key_ids: due.read()?,
                window_days,
                payload_status: PayloadStatus::KeyDestroyed,
                expired_at: self.now,
            };
            self.record(None, Event::DataKeysExpired(expired))?;
        }
        Ok(out.put(&latest.to_be_bytes())?)
    }

    pub fn begin_expiry(&mut self) {
        let evidence = RecordsExpired {
            count: 0,
            first_sequence: 0,
            last_sequence: 0,
            digest: Digest::ZERO,
            expired_at: self.now,
        };
        let privacy_version = self.state.head().privacy_version;
        self.memory.expiry = Some(ExpiryRun { privacy_version, next_sequence: 0, evidence });
    }

    fn expiry_run(&mut self) -> Result<ExpiryRun> {
        let run = self.memory.expiry.take().or_refuse(Code::WrongPhase, "no expiry has begun")?;
        self.check_clock()?;
        let is_current = run.privacy_version == self.state.head().privacy_version;
        require!(is_current, Conflict, "the holds or windows have changed; begin the expiry again");
        Ok(run)
    }

    pub fn expire(&mut self, entries: &[u8], out: &mut P::Buffer) -> Result {
        let mut run = self.expiry_run()?;
        for line in lines(entries) {
            let entry = Entry::from_line(line).or_refuse(Code::RecordInvalid, "an entry")?;
            let payload = entry.check().or_refuse(Code::RecordInvalid, "an entry")?;
            require!(
                (run.next_sequence..self.state.head().chain.size()).contains(&entry.sequence),
                RecordInvalid,
                "entry {} is out of order",
                entry.sequence
            );
            run.next_sequence = entry.sequence.saturating_add(1);
            let kept_until = self.kept_until(&payload);
            if kept_until > self.now {
                out.put(&kept_until.millis().to_be_bytes())?;
                continue;
            }
            let evidence = &mut run.evidence;
            if evidence.count == 0 {
                evidence.first_sequence = entry.sequence;
            }
            evidence.count = evidence.count.saturating_add(1);
            evidence.last_sequence = entry.sequence;
            evidence.digest = Stub::of(&entry, &payload, 0).fold(evidence.digest);
            out.put(&[0; 8])?;
        }
        self.memory.expiry = Some(run);
        Ok(())
    }

    /// The end of the longest window that applies, or a moment from now while something holds it.
    fn kept_until(&self, payload: &Payload<'_>) -> Time {
        let session_days = self.state.head().settings.sar_retention_days;
        let profile = self.state.profile_since(payload.agent.0, payload.recorded_at);
        let Some(days) = payload.window_days(profile, session_days) else { return Time::MAX };
        let end = payload.recorded_at.plus_seconds(days.saturating_mul(DAY));
        let is_live = payload.session.0.is_some_and(|number| {
            self.state.sessions.contains_key(&number)
                || self.state.partial_states.contains_key(&number)
        });
        // The log does not say whose an envelope is, so any hold keeps them all.
        let mut holds = self.state.holds.values();
        let is_held = holds.any(|hold| hold.key_id.is_none() || payload.envelopes.0.is_some());
        if is_live || is_held { end.max(self.now.plus_millis(1)) } else { end }
    }

    pub fn finish_expiry(&mut self, out: &mut P::Buffer) -> Result {
        let evidence = RecordsExpired { expired_at: self.now, ..self.expiry_run()?.evidence };
        if evidence.count > 0 {
            out.put(&self.state.head().chain.size().to_be_bytes())?;
            self.record(None, Event::RecordsExpired(evidence))?;
        }
        Ok(())
    }
}
