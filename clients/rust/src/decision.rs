//! A human's side of an escalation.

use gec_records::event::escalation::{SignedDecision, WHOLE_CALL};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::jws::{self, TokenType};
use serde_json::{Value, json};

use crate::error::{unsendable, untrusted};
use crate::{Caller, Client, Error};

/// An escalation that is with a human now.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Escalation {
    /// The enclave's word on it: a `PendingEscalation`.
    pub pending: Value,
    /// The `HEM_TRIGGERED` record, whose signature has been checked.
    pub request: Value,
}

impl Client {
    pub fn escalations(&self, human: &Caller) -> Result<Vec<Escalation>, Error> {
        let answer = self.batch(human, &[json!({"list_escalations": {}})])?;
        let listed = answer.result(0)?.as_array().into_iter().flatten().enumerate();
        let checked = listed.map(|(index, pending)| {
            // The host sends the request that the human reads, so it is held to the enclave's word.
            let request = answer.rows[0][index]["payload"]["record"].clone();
            self.check_record_as(human, &request)?;
            match request["hem_id"] == pending["hem_id"] {
                true => Ok(Escalation { pending: pending.clone(), request }),
                false => Err(untrusted("the host sent another escalation's request")),
            }
        });
        checked.collect()
    }

    /// The `goal_summary` and `metadata` that the request has markers for. The reading is logged.
    /// None if it has no markers, or if they have been erased.
    pub fn whole_call(
        &self,
        human: &Caller,
        escalation: &Escalation,
    ) -> Result<Option<Value>, Error> {
        let Some(hash) = escalation.request["call_hash"].as_str() else { return Ok(None) };
        let (sequence, purpose) =
            (&escalation.pending["entry_sequence"], "to decide the escalation");
        let answer = self.batch(
            human,
            &[json!({"read_personal_data": {"sequence": sequence, "purpose": purpose}})],
        )?;
        answer.result(0)?;
        let envelopes = answer.rows[0][0]["envelopes"].as_array().into_iter().flatten();
        let mut originals = envelopes.filter_map(|it| it["originals"].as_array()).flatten();
        let Some(call) = originals.find(|it| it["kind"] == WHOLE_CALL.as_str()) else {
            return Ok(None);
        };
        let mut canonical = Vec::new();
        let sent =
            Json::parse(call["value"].to_string().as_bytes(), &mut canonical).map_err(untrusted)?;
        match sent.digest().to_string() == hash {
            true => Ok(Some(call["value"].clone())),
            false => Err(untrusted("the host sent another call than the one that waits")),
        }
    }

    /// Sends the arguments of `decide_escalation`, with a signature that anyone can check offline.
    /// Returns the outcome, which has `given` and `needed` if more people must approve.
    pub fn decide(&self, human: &Caller, decision: Value) -> Result<Value, Error> {
        self.send_signed(human, "decide_escalation", ["hem_id", "decision_type"], decision)
    }

    /// The same for `decide_partial_state`.
    pub fn dispose(&self, human: &Caller, decision: Value) -> Result<(), Error> {
        self.send_signed(human, "decide_partial_state", ["session_id", "disposition"], decision)
            .map(drop)
    }

    fn send_signed(
        &self,
        human: &Caller,
        operation: &str,
        [id, word]: [&str; 2],
        mut decision: Value,
    ) -> Result<Value, Error> {
        let is_it = |it: &Escalation| {
            it.pending[id] == decision[id] && it.pending["partial_state"] == (id == "session_id")
        };
        let shown = self.escalations(human)?.into_iter().find(is_it);
        // Where there is nothing to sign, the GEC is left to say why. The token is then one that it
        // must refuse, so that no decision is ever recorded without a signature.
        decision["signed_decision"] = match shown {
            Some(shown) => self.sign_decision(human, &shown.request, word, &decision)?.into(),
            None => "".into(),
        };
        self.call(human, json!({ operation: decision }))
    }

    fn sign_decision(
        &self,
        human: &Caller,
        request: &Value,
        word: &str,
        decision: &Value,
    ) -> Result<String, Error> {
        let mut canonical = Vec::new();
        let shown =
            Json::parse(request.to_string().as_bytes(), &mut canonical).map_err(untrusted)?;
        let hem_id = shown.get("hem_id").unwrap_or(Json::NULL).decode().map_err(untrusted)?;
        let targets = ["redirect_action", "rollback_target_state", "completion_agent_id"];
        let target = targets.iter().find_map(|name| decision[name].as_str());
        let word = decision[word].as_str().unwrap_or_default();
        let signed =
            SignedDecision::new(self.attestation()?.instance, hem_id, shown.digest(), word)
                .with(
                    target.map(str::parse).transpose().map_err(unsendable)?,
                    decision["constraints"].as_str().map(Text::new),
                )
                .binding(
                    Omit(decision["constraint_seconds"].as_u64()),
                    Omit(decision["bind_waiting"].as_bool()),
                );
        Ok(jws::token(TokenType::Decision, Some(human.id), &signed, &human.signer))
    }
}
