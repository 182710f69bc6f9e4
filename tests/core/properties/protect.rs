//! The steps of a walk that have to do with personal data and access.

use gec_records::Digest;

use super::walk::Walk;
use crate::steps::*;

const SUBJECTS: [&str; 3] = ["read", "casey@example.org", "to reserve it"];

impl Walk<'_> {
    pub(super) fn protect(&mut self) {
        let (subject, reason) = (self.pick(&SUBJECTS), "asked by casey@example.org");
        let held = self.pick(&[json!(subject), json!(subject), json!(null)]);
        let hold_id = self.recent("LEGAL_HOLD_PLACED", "hold_id");
        // The first takes every word out of every field that is free text.
        let patterns = self.pick(&[json!([{"name": "WORD", "regex": "[a-z0-9]+"}]), json!([])]);
        let profile =
            json!({"agent_id": "agent", "profile": self.pick(&["STANDARD", "SAFETY_CRITICAL"])});
        let record = json!({"data_type": self.pick(&["TRACE", "BLUEPRINT"]), "body": [reason]});
        let right = json!({"principal_id": "auditor", "expiry": self.bench.after(DAY)});
        let token_hash = Digest::ZERO.to_string();
        let (caller, operation) = self.pick(&[
            ("operator", json!({"configure_privacy": {"patterns": patterns}})),
            ("operator", json!({"configure_privacy": {"patterns": patterns}})),
            ("operator", json!({"set_profile": profile})),
            ("operator", json!({"erase": {"subject": subject, "reason": reason}})),
            ("operator", json!({"erase": {"subject": subject, "reason": reason}})),
            ("operator", json!({"place_legal_hold": {"subject": held, "reason": reason}})),
            ("operator", json!({"release_legal_hold": {"hold_id": hold_id, "reason": reason}})),
            ("operator", json!({"grant_personal_data": right})),
            ("operator", json!({"configure_access": {"requests_per_minute": 9000}})),
            ("source", json!({"report_record": record})),
            ("auditor", json!({"read_personal_data": {"sequence": 1, "purpose": reason}})),
            ("alice", json!({"sign_in": {"token_hash": token_hash}})),
        ]);
        self.call(caller, operation);
    }
}
