//! What people signed: their decisions on escalations, and the root mandates that they issued.

use std::collections::{BTreeMap, HashMap, HashSet};

use gec_records::card::PartyRole;
use gec_records::event::escalation::{DecisionType, SignedDecision};
use gec_records::event::lifecycle::Disposition;
use gec_records::event::session::{MandateTerms, SessionOpened};
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Omit, Text};
use gec_records::jws::{Jws, TokenType};
use gec_records::key::PublicKey;
use gec_records::mandate::Mandate;
use gec_records::request::ROOT_OPERATOR;
use gec_records::retention::Stub;
use gec_records::{Digest, Name, Time, Uuid};
use serde::{Deserialize, Serialize};

use super::Step;
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;

#[derive(Default, Serialize, Deserialize)]
pub struct Approvals {
    principals: BTreeMap<Name, Principal>,
    /// The latest escalation of each session, until it is resolved.
    raised: HashMap<u64, Raised>,
    /// The latest decision on each of those. None if it has expired.
    decided: HashMap<u64, Option<(Name, DecisionType)>>,
    /// Sessions whose partial state an ALE-005 has just settled.
    disposed: HashSet<u64>,
}

#[derive(Default, Serialize, Deserialize)]
struct Principal {
    /// Each key that the name has had, with the entry that gave it.
    keys: Vec<(u64, PublicKey)>,
    has_acted: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Raised {
    Shown { entry: u64, hem_id: Uuid, shown: Digest },
    Expired,
}

/// One decision, as the log has it.
struct Decision<'a> {
    by: Name,
    word: &'a str,
    target: Option<Name>,
    constraints: Option<Text<'a>>,
    binding: (Omit<u64>, Omit<bool>),
    token: Option<&'a str>,
}

impl Principal {
    /// The key that it had at an entry, or its first if it came later.
    fn key_at(&self, entry: u64) -> Option<PublicKey> {
        let earlier = self.keys.iter().rev().find(|(since, _)| *since <= entry);
        earlier.or(self.keys.first()).map(|(_, key)| *key)
    }
}

impl Approvals {
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let Some(event) = step.in_effect().filter(|_| step.payload.reported_by.0.is_none()) else {
            return;
        };
        match (&event, step.payload.session.0) {
            (Event::EnclaveAttested(attested), _) => {
                self.register(ROOT_OPERATOR, step, PublicKey::Ed25519(attested.anchors.operator));
            }
            (Event::PrincipalRegistered(new), _) => self.register(new.principal_id, step, new.key),
            (Event::RequestProcessed(request), _) => self.note_act(request.principal_id),
            (Event::SessionOpened(opened), _) => {
                self.note_act(opened.agent_id);
                if let Some(terms) = opened.mandate.0.filter(|terms| terms.ancestors.is_empty()) {
                    self.check_mandate(inquiry, step, opened, &terms);
                }
            }
            (Event::HemTriggered(triggered), Some(session)) => {
                let (entry, shown) = (step.sequence, step.payload.record.digest());
                self.raised
                    .insert(session, Raised::Shown { entry, hem_id: triggered.hem_id, shown });
            }
            (Event::HemDecisionReceived(decided), Some(session)) => {
                self.decided.insert(session, Some((decided.principal_id, decided.decision_type)));
                let decision = Decision {
                    by: decided.principal_id,
                    word: decided.decision_type.as_str(),
                    target: decided.redirect_action.0,
                    constraints: decided.constraints.0,
                    binding: (decided.constraint_seconds, decided.bind_waiting),
                    token: decided.signed_decision.0,
                };
                self.check_decision(inquiry, step, &decision);
            }
            (Event::PartialStateDisposition(decided), session) => {
                self.disposed.extend(session.filter(|_| decided.disposition != Disposition::Defer));
                let decision = Decision {
                    by: decided.decided_by,
                    word: decided.disposition.as_str(),
                    target: decided.rollback_target_state.or(decided.completion_agent_id),
                    constraints: None,
                    binding: Default::default(),
                    token: decided.principal_signature.signed_decision.0,
                };
                self.check_decision(inquiry, step, &decision);
            }
            (Event::HemResolved(resolved), Some(session)) => {
                let (kind, decided) = (resolved.decision_type, self.decided.remove(&session));
                let is_backed = match resolved.decided_by {
                    _ if self.disposed.remove(&session) => true,
                    Some(by) => decided.is_some_and(|it| it.is_none_or(|it| it == (by, kind))),
                    None => matches!(kind, DecisionType::AutoApprove | DecisionType::Terminate),
                };
                let message =
                    format_args!("the escalation ends in {kind}, and nobody decided that");
                inquiry.require(is_backed, Code::ApprovalInvalid, message);
                self.raised.remove(&session);
            }
            _ => {}
        }
    }

    pub fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        match (stub.event_type, stub.session.0) {
            (EventType::HemTriggered, Some(session)) => {
                _ = self.raised.insert(session, Raised::Expired)
            }
            (EventType::HemDecisionReceived, Some(session)) => {
                self.decided.insert(session, None);
                inquiry.outcome.counts.approvals_unchecked += 1;
            }
            _ => {}
        }
    }

    fn register(&mut self, name: Name, step: &Step<'_>, key: PublicKey) {
        let keys = &mut self.principals.entry(name).or_default().keys;
        if keys.last().is_none_or(|(_, last)| *last != key) {
            keys.push((step.sequence, key));
        }
    }

    fn note_act(&mut self, name: Name) {
        if let Some(principal) = self.principals.get_mut(&name) {
            principal.has_acted = true;
        }
    }

    fn key_at(&self, name: Name, entry: u64) -> Option<PublicKey> {
        self.principals.get(&name)?.key_at(entry)
    }

    fn check_decision(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        decision: &Decision<'_>,
    ) {
        let Decision { by, word, target, constraints, binding: (seconds, waiting), token } =
            *decision;
        self.note_act(by);
        let raised = step.payload.session.0.and_then(|session| self.raised.get(&session)).copied();
        match self.key_at(by, step.sequence) {
            Some(key) => check_holder(inquiry, by, key, step.payload.recorded_at),
            None => inquiry.outcome.grounds.has_unnamed_approver = true,
        }
        match (token, raised, inquiry.outcome.instance) {
            (None, ..) | (_, Some(Raised::Expired), _) => {
                inquiry.outcome.counts.approvals_unchecked += 1
            }
            (Some(token), Some(Raised::Shown { entry, hem_id, shown }), Some(instance)) => {
                let signed = SignedDecision::new(instance, hem_id, shown, word)
                    .with(target, constraints)
                    .binding(seconds, waiting);
                let holds = self.key_at(by, entry).is_some_and(|key| signed.is_signed(token, &key));
                let message = format_args!(
                    "`{by}` did not sign this decision on entry {entry}, with the key that they had then"
                );
                inquiry.require(holds, Code::ApprovalInvalid, message);
                inquiry.outcome.counts.approvals_checked += 1;
                inquiry.outcome.counts.signatures += 1;
            }
            _ => inquiry.fail(Code::ApprovalInvalid, "it decides no escalation that was raised"),
        }
    }

    fn check_mandate(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        opened: &SessionOpened<'_>,
        terms: &MandateTerms<'_>,
    ) {
        self.note_act(terms.issuer);
        let key = self.key_at(terms.issuer, step.sequence);
        match key.filter(|_| card_of(inquiry, terms.issuer).is_some()) {
            Some(key) => check_holder(inquiry, terms.issuer, key, step.payload.recorded_at),
            None => inquiry.outcome.grounds.unnamed_mandates += 1,
        }
        let Some(token) = terms.token.0 else {
            inquiry.outcome.counts.mandates_unchecked += 1;
            return;
        };
        inquiry.outcome.counts.mandates_checked += 1;
        inquiry.outcome.counts.signatures += 1;
        let mut claims = Vec::new();
        let read = key.zip(Jws::parse(token.as_bytes()).ok()).and_then(|(key, jws)| {
            let claims = jws.verify(TokenType::Mandate, &key, &mut Vec::new(), &mut claims).ok()?;
            claims.decode::<Mandate<'_>>().ok()
        });
        let unsigned = || format!("`{}` did not sign the session's mandate", terms.issuer);
        let Some(mandate) = inquiry.accept(Code::MandateInvalid, read.ok_or_else(unsigned)) else {
            return;
        };
        let fields = [
            ("issuer", mandate.iss == terms.issuer),
            ("agent_id", mandate.sub == opened.agent_id),
            ("gec_instance_id", Some(mandate.aud) == inquiry.outcome.instance),
            ("mandate_id", mandate.jti == opened.mandate_id),
            ("so_id", mandate.so_id == opened.so_id),
            ("so_type_id", mandate.so_type_id == opened.so_type_id),
            ("mission_ref", mandate.mission_ref.0 == opened.mission_ref),
            ("human_principal_id", mandate.human_principal_id == terms.human_principal_id),
            ("expires_at", Time::from_seconds(mandate.exp) == terms.expires_at),
            ("cedar_actions", mandate.cedar_actions.digest() == terms.cedar_actions.digest()),
            (
                "permitted_states",
                mandate.permitted_states.0.digest() == terms.permitted_states.digest(),
            ),
        ];
        inquiry.compare(Code::MandateInvalid, "the mandate that was signed", &fields);
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        for (name, principal) in self.principals.iter().filter(|(_, it)| it.has_acted) {
            for (entry, key) in principal.keys.iter().skip(1) {
                let id = match key {
                    PublicKey::Ed25519(key) => key.id().to_string(),
                    other => other.digest().to_string(),
                };
                let message = format_args!(
                    "`{name}`, who acts in this record, was given another key, {id}. Ask them \
                     whether it is theirs"
                );
                inquiry.warn_at(*entry, Disclosure::PrincipalRekeyed, message);
            }
        }
    }
}

fn card_of<'t>(inquiry: &Inquiry<'t>, name: Name) -> Option<gec_records::card::Card<'t>> {
    inquiry.trust.cards(PartyRole::Approver).find(|card| card.name == name)
}

/// The registry is the operator's, so only a card can say that a key is really this person's.
fn check_holder(inquiry: &mut Inquiry<'_>, name: Name, key: PublicKey, at: Time) {
    let Some(card) = card_of(inquiry, name) else {
        inquiry.outcome.grounds.has_unnamed_approver = true;
        return;
    };
    let own = card.keys.iter().find(|own| PublicKey::Ed25519(own.key) == key);
    match own.filter(|own| own.revoked_at.0.is_none_or(|since| at < since)) {
        Some(own) => inquiry.outcome.grounds.add_approver(own.key),
        None => {
            let message = format_args!(
                "this was done in the name of `{name}`, with a key that is not on their card or had \
                 been revoked"
            );
            inquiry.fail(Code::ApproverUntrusted, message);
        }
    }
}
