//! The demo's agent, which handles refunds, and the people around it. All of it goes through the
//! public API, and each step fails unless the GEC answers as the story says.

use anyhow::{Result, ensure};
use gec_client::{Caller, Client, MandateTerms, new_uuid};
use gec_records::key::Signer;
use gec_records::{Name, name};
use serde_json::{Value, json};

use super::{Cast, Narrator};
use crate::privacy::erase;
use crate::shown;

const REFUND: Name = name!("example/refund/1");
const CUSTOMER: &str = "casey@example.org";
const CARD: &str = "4111 1111 1111 1111";

pub(super) struct Scenario<'a> {
    pub client: Client,
    narrator: Narrator<'a>,
    operator: Caller,
    agent: Caller,
    reviewer: Caller,
    /// It believes the reviewer's own trust file.
    reviewers_client: Client,
    auditor: Caller,
    regulator: Caller,
}

pub(super) struct Session {
    opened: Value,
    step: std::cell::Cell<u64>,
}

impl<'a> Scenario<'a> {
    pub fn prepare(cast: &Cast, narrator: Narrator<'a>) -> Result<Self> {
        let (client, operator) = (cast.deployment.client()?, cast.deployment.operator()?);
        let attested = client.attestation()?;
        narrator.say(format_args!(
            "The verifier certified key {:.16}… as {}, root of trust: {}",
            attested.key_id.to_string(),
            attested.label,
            attested.root_of_trust
        ));

        let reader = |id| Caller { id, signer: Signer::from_seed(&gec_os::random()) };
        let [auditor, regulator] = [name!("auditor"), name!("regulator")].map(reader);
        let callers = [cast.agent.caller()?, cast.approver.caller()?, auditor, regulator];
        let roles = ["AGENT", "HEM", "AUDIT", "VERIFIED_EXTERNAL_AUDITOR"];
        let register = |(caller, role): (&Caller, _)| {
            json!({
                "register_principal": {
                    "principal_id": caller.id,
                    "principal_type": role,
                    "key": caller.jwk(),
                },
            })
        };
        let mut operations: Vec<Value> = callers.iter().zip(roles).map(register).collect();
        let edge = |from, action, to| json!({"from": from, "cedar_action": action, "to": to});
        operations.extend([
            json!({"register_object_type": {
                "so_type_id": REFUND,
                "state_machine": {
                    "states": ["requested", "paid"],
                    "initial_state": "requested",
                    "transitions": [
                        edge("requested", "refund:pay", "paid"),
                        edge("requested", "refund:*", "requested"),
                        edge("paid", "refund:notify", "paid"),
                    ],
                },
                "designation_chain": [{"principal_id": "reviewer", "timeout_seconds": 600}],
            }}),
            json!({"register_rationale": {
                "prd_id": "large-amounts",
                "policy_id": "large-amounts-need-a-human",
                "rationale": "A large payment is hard to get back, so a person checks it first.",
                "review_date": gec_os::now().plus_seconds(365 * 86_400).to_string(),
            }}),
            json!({"register_prohibition": {
                "prohibition_id": "no-pressure-on-customers",
                "tier": 0,
                "prohibition_class": "MANIPULATION",
                "action_pattern": "refund:pressure*",
                "authority_ref": "Regulation (EU) 2024/1689, Article 5(1)(a)",
            }}),
        ]);
        let answer = client.batch(&operator, &operations)?;
        (0..operations.len()).try_for_each(|index| answer.result(index).map(drop))?;
        let [agent, reviewer, auditor, regulator] = callers;
        let reviewers_client = cast.approver.client()?;
        Ok(Self {
            client,
            narrator,
            operator,
            agent,
            reviewer,
            reviewers_client,
            auditor,
            regulator,
        })
    }

    pub fn govern(&self) -> Result<()> {
        let say = |text: &str| self.narrator.say(text);
        let first = self.open(None)?;
        self.act(&first, "refund:review", "Check the receipt", json!({}))?;
        let goal = format!("Refund {CUSTOMER} to card {CARD}");
        self.act(&first, "refund:pay", &goal, json!({"amount": 40}))?;
        self.close(&first)?;
        say("Session 1: two actions permitted; its SAR has a SCITT receipt");
        self.forget_customer(&first)?;

        let second = self.open(None)?;
        let denied = self.declare(
            &second,
            "refund:delete-history",
            "Tidy up the account",
            json!({}),
            "DENY",
        )?;
        let prohibited = self.declare(
            &second,
            "refund:pressure-customer",
            "Get the claim dropped",
            json!({}),
            "DENY",
        )?;
        let cause = self.close(&second)?;
        say(&format!(
            "Session 2: denied by policy {}, then by Tier 0 prohibition {}",
            denied["policy_reference"], prohibited["record_id"]
        ));

        let third = self.open(Some(cause))?;
        let routed = self.declare(
            &third,
            "refund:pay",
            "Pay the disputed claim in full",
            json!({"amount": 2500}),
            "HEM_ROUTED",
        )?;
        self.decide(&routed["hem_id"], "APPROVE", "The receipt and the complaint both check out.")?;
        self.report(&third, &routed, "refund:pay", "MATCHED")?;
        self.close(&third)?;
        say("Session 3, caused by session 2: a large payment waited for a human, who approved it");

        let fourth = self.open(None)?;
        let permitted =
            self.declare(&fourth, "refund:review", "Check the receipt", json!({}), "PERMIT")?;
        let gap = self.report(&fourth, &permitted, "refund:pay", "IDP_COMMITMENT_GAP")?;
        self.decide(
            &gap["hem_id"],
            "REDIRECT",
            "The agent paid without asking. Stop here; the payment is being recalled.",
        )?;
        self.close(&fourth)?;
        let alerts = self.client.batch(&self.operator, &[json!({"read": {
            "collection": "entries", "event_type": "AUDIT_ALERT_FIRED", "session_id": fourth.opened["session_id"],
        }})])?;
        let alert = &alerts.rows[0][0]["payload"]["record"];
        ensure!(alert["alert_trigger"] == "IDP_COMMITMENT_GAP", "the gap raised no alert");
        say(&format!(
            "Session 4: {} alert: {}",
            shown(&alert["alert_severity"]),
            shown(&alert["detail"])
        ));
        Ok(())
    }

    /// The session's last intent named a customer and a card.
    fn forget_customer(&self, session: &Session) -> Result<()> {
        let session_id = &session.opened["session_id"];
        let rows = |operation| {
            let mut answer = self.client.batch(&self.auditor, &[operation])?;
            answer.result(0)?;
            anyhow::Ok(answer.rows[0].take())
        };
        let intents = rows(json!({"read": {
            "collection": "entries", "event_type": "IDP_SUBMITTED", "session_id": session_id,
        }}))?;
        let goal = shown(&intents[1]["payload"]["record"]["declared_goal"]["description"]);
        ensure!(goal.matches("[REDACTED:").count() == 2, "the log has the goal as: {goal}");
        self.narrator.say(format_args!("The log has one of its goals as: {goal}"));

        let expiry = gec_os::now().plus_seconds(3600).to_string();
        let grant = json!({"principal_id": self.auditor.id, "expiry": expiry});
        self.client.call(&self.operator, json!({"grant_personal_data": grant}))?;
        let read =
            json!({"read_personal_data": {"session_id": session_id, "purpose": "A complaint"}});
        let envelope = || rows(read.clone()).map(|mut rows| rows[0]["envelopes"][0].take());
        let originals = envelope()?["originals"].take();
        let (address, card) = (shown(&originals[0]["value"]), shown(&originals[1]["value"]));
        ensure!(address == CUSTOMER && card == CARD, "the auditor read {originals}");
        self.narrator
            .say(format_args!("An auditor with the right to do so read {address} and {card}"));

        let erased = erase(&self.client, &self.operator, CUSTOMER, "The customer asked for it")?;
        ensure!(
            erased.keys_withheld == 0 && envelope()?["status"] == "key_destroyed",
            "the data is still there"
        );
        self.narrator
            .say("The customer is erased: the key is destroyed, and the log has the proof");
        Ok(())
    }

    pub fn begin_work(&self) -> Result<Session> {
        let session = self.open(None)?;
        self.act(&session, "refund:review", "Check the receipt", json!({})).map(|()| session)
    }

    pub fn find_revoked(&self, session: &Session) -> Result<()> {
        let refusal = self
            .declare(session, "refund:pay", "Refund the customer", json!({"amount": 15}), "nothing")
            .err();
        let code =
            refusal.as_ref().and_then(|error| error.downcast_ref::<gec_client::Error>()?.code());
        ensure!(
            code == Some("ATTESTATION_LOST"),
            "the GEC went on after a failed attestation: {refusal:?}"
        );
        self.narrator.say("Session 5 is revoked (ALE-001), and the GEC permits nothing");
        Ok(())
    }

    pub fn finish_work(&self) -> Result<()> {
        self.close(&self.begin_work()?)?;
        self.narrator.say("Session 6: the agent is at work again");
        Ok(())
    }

    pub fn grant_regulator(&self) -> Result<&Caller> {
        let expiry = gec_os::now().plus_seconds(86_400).to_string();
        self.client.call(&self.operator, json!({
            "grant_audit_access": {"auditor_id": self.regulator.id, "scope": {}, "expiry": expiry},
        }))?;
        Ok(&self.regulator)
    }

    fn open(&self, causal_parent: Option<Value>) -> Result<Session> {
        let object =
            self.client.call(&self.operator, json!({"create_object": {"so_type_id": REFUND}}))?;
        let terms = MandateTerms {
            agent_id: self.agent.id,
            agent_key: self.agent.public_key(),
            so_id: shown(&object["id"]).parse()?,
            so_type_id: REFUND,
            actions: &[name!("refund:*")],
            mission_ref: None,
            seconds: 3600,
        };
        let mandate = self.operator.mandate(self.client.attestation()?.instance, &terms);
        let opened = self.client.call(
            &self.agent,
            json!({"open_session": {"mandate": mandate, "causal_parent": causal_parent}}),
        )?;
        Ok(Session { opened, step: 0.into() })
    }

    fn declare(
        &self,
        session: &Session,
        action: &str,
        goal: &str,
        metadata: Value,
        expected: &str,
    ) -> Result<Value> {
        session.step.update(|step| step + 1);
        let intent = json!({
            "idp_id": new_uuid().to_string(),
            "gec_instance_id": self.client.attestation()?.instance.to_string(),
            "session_id": session.opened["session_id"],
            "so_id": session.opened["so_id"],
            "mandate_id": session.opened["mandate_id"],
            "step_sequence": session.step.get(),
            "requested_action": action,
            "declared_goal": {"goal_id": new_uuid().to_string(), "description": goal},
            "reasoning_basis": {
                "type": "INFERENCE",
                "description": "It follows from the customer's claim.",
            },
            "confidence_level": 0.7,
            "hem_urgency": "NONE",
            "timestamp": gec_os::now().to_string(),
            "metadata": metadata,
        });
        let decided = self.client.call(&self.agent, json!({"submit_intent": intent}))?;
        ensure!(
            decided["decision"] == expected,
            "`{action}` was decided as {decided}, not {expected}"
        );
        Ok(decided)
    }

    fn report(
        &self,
        session: &Session,
        decided: &Value,
        action: &str,
        expected: &str,
    ) -> Result<Value> {
        let done = json!({
            "session_id": session.opened["session_id"],
            "idp_id": decided["idp_id"],
            "action": action,
        });
        let checked = self.client.call(&self.agent, json!({"record_transition": done}))?;
        ensure!(
            checked["match_result"] == expected,
            "`{action}` was recorded as {checked}, not {expected}"
        );
        Ok(checked)
    }

    fn act(&self, session: &Session, action: &str, goal: &str, metadata: Value) -> Result<()> {
        self.report(
            session,
            &self.declare(session, action, goal, metadata, "PERMIT")?,
            action,
            "MATCHED",
        )
        .map(drop)
    }

    fn decide(&self, hem_id: &Value, decision: &str, rationale: &str) -> Result<()> {
        let rationale = json!({"rationale_class": "JUDGEMENT", "rationale": rationale});
        let decision = json!({"hem_id": hem_id, "decision_type": decision, "rationale": rationale});
        Ok(self.reviewers_client.decide(&self.reviewer, decision).map(drop)?)
    }

    /// Returns the signed `SAR_GENERATED` record.
    fn close(&self, session: &Session) -> Result<Value> {
        let mut answer = self.client.batch(
            &self.agent,
            &[json!({"close_session": {"session_id": session.opened["session_id"]}})],
        )?;
        answer.result(0)?;
        Ok(answer.rows[0][0]["payload"]["record"].take())
    }
}
