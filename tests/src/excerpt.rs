//! Part of a log, as a host would show it.

use gec_records::Digest;
use gec_records::entry::Payload;
use gec_records::json::Json;
use gec_records::merkle::{Range, leaf_hash};

use crate::{Logged, canonical};

impl Logged {
    pub fn sequence(&self) -> u64 {
        self.entry["sequence"].as_u64().unwrap()
    }

    pub fn is_context(&self) -> bool {
        let payload = canonical(&self.entry["payload"]);
        let payload = Json::assume_canonical(&payload).unwrap().decode::<Payload<'_>>();
        payload.is_ok_and(|payload| payload.is_context())
    }
}

/// The entries that `keep` picks, with true Merkle roots for the others. The roots of those at the
/// end come apart.
pub fn excerpt(log: &[Logged], keep: impl Fn(&Logged) -> bool) -> (Vec<Logged>, Vec<Digest>) {
    let (mut kept, mut skipped) = (Vec::new(), Range::starting_at(0));
    for logged in log {
        if !keep(logged) {
            let hash: Digest = logged.entry["chain_hash"].as_str().unwrap().parse().unwrap();
            skipped.push(leaf_hash(&hash.0)).unwrap();
            continue;
        }
        let mut entry: serde_json::Value = serde_json::from_slice(&logged.line).unwrap();
        if !skipped.roots().is_empty() {
            entry["skipped"] = skipped.roots().iter().map(Digest::to_string).collect();
        }
        kept.push(Logged { line: canonical(&entry), ..logged.clone() });
        skipped = Range::starting_at(logged.sequence() + 1);
    }
    (kept, skipped.roots().to_vec())
}
