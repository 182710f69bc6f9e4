//! Whether the transparency service's log only ever grew, as far as its receipts show.

use std::collections::BTreeMap;

use gec_records::Digest;
use gec_records::event::Event;
use gec_records::json::Encode;
use gec_records::scitt::Receipt;
use serde::{Deserialize, Serialize};

use super::Step;
use crate::finding::Disclosure;
use crate::inquiry::Inquiry;

#[derive(Default, Serialize, Deserialize)]
pub struct Growth {
    /// The hash of the service's key.
    key: Option<Digest>,
    /// The largest tree that a receipt under that key has shown.
    size: u64,
    /// For each session that is closing, what that was when it began to. Its statement did not
    /// exist before, so it cannot have a place below that.
    floors: BTreeMap<u64, u64>,
}

impl Growth {
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        match (&step.event, step.payload.session.0) {
            (Event::EnclaveAttested(attested), _) => {
                let key = Some(Digest::of(&attested.anchors.transparency.key.to_json()));
                if self.key != key {
                    *self = Self { key, ..Self::default() };
                }
            }
            (Event::SessionClosing(_), Some(session)) => _ = self.floors.insert(session, self.size),
            (Event::SarScittSubmitted(submitted), Some(session)) => {
                let floor = self.floors.remove(&session).unwrap_or(0);
                let receipt = submitted.receipt.to_vec().unwrap_or_default();
                let position = Receipt::parse(&receipt).ok().and_then(|it| it.position());
                let Some((size, index)) = position else { return };
                if index < floor {
                    let message = format_args!(
                        "the transparency service had {floor} entries, and then under the same key \
                         gave a new statement place {index}: it has lost what it had registered"
                    );
                    inquiry.warn(Disclosure::TransparencyWentBack, message);
                    (self.size, self.floors) = Default::default();
                }
                self.size = self.size.max(size);
            }
            _ => {}
        }
    }
}
