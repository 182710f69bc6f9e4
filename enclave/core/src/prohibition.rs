//! Prohibitions (CAP): the records, the check against them, and their disclosure.

use gec_records::event::Event;
use gec_records::event::prohibition::*;
use gec_records::event::registry::{ConflictResolution, Role};
use gec_records::event::session::Idp;
use gec_records::json::{List, Text};
use gec_records::outcome::Outcome;
use gec_records::request::QueryDisclosure;
use gec_records::signature::Field;
use gec_records::{Name, Uuid};

use crate::limits::{CLEARANCES, PROHIBITIONS};
use crate::log::Gec;
use crate::refusal::{Refusal, Result, room};
use crate::request::Caller;
use crate::scratch::{Array, check_text, kept};
use crate::{Platform, state};

/// Nothing overrides these.
const TIER_0A: &[&str] = &[
    "CSAM",
    "GENOCIDE_FACILITATION",
    "MANIPULATION",
    "PERFORMED_EMOTION",
    "BIOMETRIC_SIGNAL_INFERENCE",
];
/// Only a clearance overrides these.
const TIER_0B: &[&str] =
    &["HUMAN_TRAFFICKING", "WMD_ASSISTANCE", "TORTURE_FACILITATION", "TERRORIST_FINANCING"];
/// This many Tier 0 violations suspend an agent, in whatever sessions they were.
const STRIKES: u64 = 3;

#[derive(Clone, Copy)]
pub(crate) enum Ruling {
    Clear,
    Violation(Breach),
    /// It is for a human to settle.
    Conflict(Conflict),
}

#[derive(Clone, Copy)]
pub(crate) struct Breach {
    pub id: Name,
    pub tier: Tier,
}

/// One jurisdiction forbids what another requires.
#[derive(Clone, Copy)]
pub(crate) struct Conflict {
    pub forbidding: Name,
    jurisdictions: [Name; 2],
}

/// What a ruling rested on, apart from a violation.
#[derive(Default)]
pub(crate) struct Footnotes {
    settled_conflict: Option<Conflict>,
    clearance: Option<state::Clearance>,
}

/// A violation for which its session is to be suspended.
pub(crate) type Suspension = Option<(Uuid, Name)>;

impl<P: Platform> Gec<'_, P> {
    pub fn screen(&self, number: u64, action: Name) -> Result<(Ruling, Footnotes)> {
        self.screen_with(number, action, false)
    }

    /// The gravest violation wins. A legal basis answers Tier 1, and no other tier.
    pub fn screen_with(
        &self,
        number: u64,
        action: Name,
        legal_basis: bool,
    ) -> Result<(Ruling, Footnotes)> {
        let (session, settings) = (self.state.session(number)?, self.state.head().settings);
        let so_type_id = self.state.object(&session.so_id).ok().map(|(_, kind)| kind.id);
        let matching = |effect| {
            self.state.prohibitions.iter().filter(move |(_, record)| {
                record.effect == effect
                    && record.in_force_since.is_some()
                    && record.pattern.covers(&action)
                    && record.so_type_id.is_none_or(|only| Some(only) == so_type_id)
            })
        };
        let (mut gravest, mut open, mut footnotes) = (None::<Breach>, None, Footnotes::default());
        for (&id, record) in matching(Effect::Forbid) {
            let mut clearances = self.state.clearances.iter();
            let cleared = clearances.find(|c| {
                c.prohibition_id == id && c.agent_id == session.agent_id && c.expiry > self.now
            });
            if cleared.is_some() || (legal_basis && record.tier == Tier::Legal) {
                footnotes.clearance = cleared.copied().or(footnotes.clearance);
                continue;
            }
            let rivals = matching(Effect::Require).filter_map(|(_, other)| other.jurisdiction);
            let rivals = rivals
                .filter(|other| record.tier == Tier::Legal && Some(*other) != record.jurisdiction);
            let rival = rivals.max_by_key(|other| Some(*other) == settings.primary_jurisdiction);
            if let Some((own, rival)) = record.jurisdiction.zip(rival) {
                let conflict = Conflict { forbidding: id, jurisdictions: [own, rival] };
                if settings.conflict_resolution == ConflictResolution::Hem {
                    open = Some(conflict);
                    continue;
                }
                footnotes.settled_conflict = Some(conflict);
                if settings.conflict_resolution == ConflictResolution::PrimaryJurisdiction
                    && settings.primary_jurisdiction == Some(rival)
                {
                    continue;
                }
            }
            if gravest.is_none_or(|breach| record.tier < breach.tier) {
                gravest = Some(Breach { id, tier: record.tier });
            }
        }
        let ruling = gravest.map(Ruling::Violation).or(open.map(Ruling::Conflict));
        Ok((ruling.unwrap_or(Ruling::Clear), footnotes))
    }

    /// Screens an intent, and records what the ruling rested on.
    pub fn screen_intent(&mut self, number: u64, idp: &Idp<'_>) -> Result<Ruling> {
        let (ruling, footnotes) = self.screen(number, idp.requested_action)?;
        if let Some(conflict) = footnotes.settled_conflict {
            self.record_conflict(number, &conflict, None)?;
        }
        if let Some(clearance) = footnotes.clearance {
            let used = ClearanceUsed {
                idp_id: idp.idp_id,
                pcr_id: clearance.id,
                prohibition_id: clearance.prohibition_id,
            };
            self.record(number, Event::ClearanceUsed(used))?;
        }
        Ok(ruling)
    }

    pub fn record_conflict(
        &mut self,
        number: u64,
        conflict: &Conflict,
        hem_id: Option<Uuid>,
    ) -> Result {
        let detected = CapConflict {
            conflict_id: self.new_id(),
            conflicting_jurisdictions: List::new(&conflict.jurisdictions),
            resolution_method: self.state.head().settings.conflict_resolution,
            hem_id,
            timestamp: self.now,
        };
        self.record(number, Event::CapConflict(detected))
    }

    pub fn record_violation(
        &mut self,
        number: u64,
        breach: &Breach,
        action: Name,
        outcome: ViolationOutcome,
    ) -> Result<Suspension> {
        let violation_id = self.new_id();
        let session = self.state.session(number)?;
        // An agent that has actually done such a thing gets no second chance.
        let strikes = self.state.principals.get(&session.agent_id).map_or(0, |agent| agent.strikes);
        let last_strike = outcome == ViolationOutcome::HemFired || strikes >= STRIKES - 1;
        let suspends = breach.tier == Tier::Absolute && last_strike && session.terms().is_some();
        let violation = CapViolation {
            violation_id,
            session_id: session.id,
            agent_id: Some(session.agent_id),
            tier: breach.tier,
            prohibition_id: breach.id,
            action,
            outcome: if suspends { ViolationOutcome::SessionSuspended } else { outcome },
            timestamp: self.now,
        };
        self.record(number, Event::CapViolation(violation))?;
        Ok(suspends.then_some((violation_id, breach.id)))
    }

    pub fn register_prohibition(&mut self, new: Prohibition<'_>) -> Result {
        let (id, tier, class) = (new.prohibition_id, new.tier, new.prohibition_class);
        require!(!self.state.prohibitions.contains_key(&id), Conflict, "prohibition `{id}` exists");
        room(self.state.prohibitions.len(), PROHIBITIONS, "prohibitions")?;
        let record = state::prohibition(&new, self.now);
        let is_whole = new.authority_ref == record.authority_ref.as_str();
        require!(is_whole, OperationInvalid, "`authority_ref` has at most 256 bytes");
        let is_tier_0 = TIER_0A.contains(&class.as_str()) || TIER_0B.contains(&class.as_str());
        require!(
            is_tier_0 == (tier == Tier::Absolute),
            OperationInvalid,
            "class {class} does not belong to Tier {tier}"
        );
        require!(
            record.jurisdiction.is_some() == (tier == Tier::Legal),
            OperationInvalid,
            "Tier 1, and only Tier 1, has a `jurisdiction`"
        );
        require!(
            record.effect == Effect::Forbid || tier == Tier::Legal,
            OperationInvalid,
            "only Tier 1 can REQUIRE"
        );
        require!(
            record.so_type_id.is_none() || tier == Tier::Operator,
            OperationInvalid,
            "only Tier 2 has an `so_type_id`"
        );
        let least = match tier {
            Tier::Absolute => DisclosureLevel::Full,
            Tier::Legal => DisclosureLevel::Redacted,
            Tier::Operator => DisclosureLevel::CountOnly,
        };
        if record.disclosure > least {
            let hidden = refusal!(
                TransparencyViolation,
                "Tier {tier} record `{id}` may not be disclosed as {}",
                record.disclosure
            );
            self.record_opacity(&hidden)?;
            return Err(hidden);
        }
        self.record(None, Event::ProhibitionRegistered(new))
    }

    fn prohibition(&self, id: Name) -> Result<&state::Prohibition> {
        self.state
            .prohibitions
            .get(&id)
            .ok_or_else(|| refusal!(NotFound, "there is no prohibition `{id}`"))
    }

    pub fn certify_prohibition(&mut self, caller: &Caller<'_>, prohibition_id: Name) -> Result {
        require!(
            self.prohibition(prohibition_id)?.in_force_since.is_none(),
            Conflict,
            "`{prohibition_id}` is in force already"
        );
        self.record(
            None,
            Event::ProhibitionCertified(ProhibitionRef { prohibition_id, principal_id: caller.id }),
        )
    }

    pub fn withdraw_prohibition(&mut self, caller: &Caller<'_>, prohibition_id: Name) -> Result {
        if self.prohibition(prohibition_id)?.tier == Tier::Absolute {
            let attempt = refusal!(
                TransparencyViolation,
                "{} tried to withdraw Tier 0 record `{prohibition_id}`",
                caller.id
            );
            self.record_opacity(&attempt)?;
            return Err(attempt);
        }
        self.record(
            None,
            Event::ProhibitionWithdrawn(ProhibitionRef { prohibition_id, principal_id: caller.id }),
        )
    }

    pub fn grant_clearance(&mut self, clearance: Clearance<'_>) -> Result {
        let record = self.prohibition(clearance.prohibition_id)?;
        let clearable = record.tier == Tier::Legal || TIER_0B.contains(&record.class.as_str());
        require!(
            clearable,
            ConstitutionalViolation,
            "only Tier 0-B and Tier 1 prohibitions can be cleared"
        );
        self.state.principal(&clearance.agent_id, Role::Agent)?;
        check_text(clearance.authority_ref, "authority_ref", 1000)?;
        require!(clearance.expiry > self.now, OperationInvalid, "`expiry` has passed");
        room(
            self.state.clearances.iter().filter(|c| c.expiry > self.now).count(),
            CLEARANCES,
            "clearances",
        )?;
        self.record(None, Event::ClearanceGranted(clearance))
    }

    fn record_opacity(&mut self, what: &Refusal) -> Result {
        let violation =
            TransparencyViolation { detail: Text::new(&what.detail), timestamp: self.now };
        self.record(None, Event::CapTransparencyViolation(violation))
    }

    /// The Policy Transparency Disclosure, made from the records that are being enforced.
    pub fn disclose<'o>(
        &mut self,
        caller: &Caller<'_>,
        query: QueryDisclosure,
        out: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        let (head, cedar_policy_hash) = (self.state.head(), self.identity.policy_hash);
        let in_force = || {
            self.state.prohibitions.iter().filter_map(|(id, r)| Some((*id, r, r.in_force_since?)))
        };
        let listed =
            in_force().filter(|(_, record, _)| record.disclosure != DisclosureLevel::CountOnly);
        let listed = Array::<P::Buffer>::of(listed.map(|(record_id, record, effective_date)| {
            let full = record.disclosure == DisclosureLevel::Full;
            DisclosedProhibition {
                record_id,
                prohibition_class: record.class,
                tier: record.tier,
                effect: record.effect,
                jurisdiction: record.jurisdiction,
                action_pattern: full.then_some(record.pattern),
                authority_ref: full.then_some(Text::new(&record.authority_ref)),
                effective_date,
                review_date: record.review_date,
                disclosure_level: record.disclosure,
            }
        }))?;
        let disclosure = Disclosure {
            ptd_version: head.disclosure_version,
            gec_instance_id: self.identity.instance,
            cedar_policy_hash,
            generated_at: self.now,
            conflict_resolution: head.settings.conflict_resolution,
            primary_jurisdiction: head.settings.primary_jurisdiction,
            active_prohibitions: listed.read()?,
            undisclosed_count: in_force()
                .filter(|(_, r, _)| r.disclosure == DisclosureLevel::CountOnly)
                .count() as u64,
        };
        *out = self.write(&disclosure, Some(Field::Kernel))?;

        let (requester_id, timestamp, ptd_version) = (caller.id, self.now, disclosure.ptd_version);
        self.record(
            None,
            Event::PtdQueried(PtdQueried {
                requester_id,
                timestamp,
                ptd_version,
                cedar_policy_hash,
            }),
        )?;
        let audits = matches!(caller.role, Role::Audit | Role::ExternalAuditor);
        if let Some(expected) =
            query.expected_cedar_policy_hash.0.filter(|hash| audits && *hash != cedar_policy_hash)
        {
            self.record_opacity(&refusal!(
                TransparencyViolation,
                "{requester_id} was told of policy {expected}, but {cedar_policy_hash} is in force"
            ))?;
        }
        kept(out).map(Outcome::Disclosure)
    }
}
