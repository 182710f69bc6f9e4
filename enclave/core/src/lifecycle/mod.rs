//! Authority Lifecycle Events (GAR 12): losing authority, and getting it back.

mod attestation;
mod cluster;
mod completion;
mod disposition;
mod notice;
mod recovery;
mod revocation;
mod signal;

use gec_records::Name;
use gec_records::event::Event;
use gec_records::event::lifecycle::AleProposed;
use gec_records::signature::Field;
pub(crate) use revocation::Grounds;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::scratch::kept;

/// Builds an ALE with a new id, the present time, and the type of the event's variant.
macro_rules! ale {
    ($gec:expr, $id:expr, $variant:ident { $($fields:tt)* }) => {
        gec_records::event::Event::$variant(gec_records::event::lifecycle::$variant {
            event_type: gec_records::event::EventType::$variant,
            event_id: $id,
            occurred_at: $gec.now,
            $($fields)*
        })
    };
}
use ale;

impl<P: Platform> Gec<'_, P> {
    /// GAR 12.1: the verifier must countersign the ALEs of an R-3 flow, so those are only proposed.
    fn record_ale(&mut self, session: Option<u64>, r3: bool, ale: Event<'_>) -> Result {
        if !r3 {
            return self.record(session, ale);
        }
        let mut record = self.write(ale.record(), None)?;
        let originals = self.scrub(ale.kind(), &mut record)?;
        self.sign(&mut record, Field::Gec)?;
        let proposed = Event::AleProposed(AleProposed { ale: kept(&record)? });
        self.record_scrubbed(None, session, &proposed, &originals)
    }

    pub fn check_attested(&self) -> Result {
        require!(
            self.state.head().incident.is_none(),
            AttestationLost,
            "the GEC's attestation failed or lapsed; it permits nothing until an operator \
             completes the recovery"
        );
        Ok(())
    }

    /// Refuses if anything stands between this agent and acting under a mandate.
    pub fn check_authority(&self, agent: Name) -> Result {
        if let Some(recovery) = self.state.recoveries.get(&agent) {
            require!(
                !recovery.mandate_hold,
                AgentInRecovery,
                "`{agent}` is on hold until its authority is restored"
            );
            self.check_attested()?;
            require!(
                !recovery.suspended && recovery.incident.is_none(),
                AgentSuspended,
                "`{agent}` is suspended until it is recovered"
            );
        }
        self.check_attested()
    }
}
