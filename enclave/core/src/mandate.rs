//! Mandates: checking one that is presented, and issuing a child that can only be narrower.

use gec_records::buffer::Buffer;
use gec_records::event::Event;
use gec_records::event::registry::{MandateDelegated, NarrowingViolation, Role};
use gec_records::json::{Json, List, Omit, Text};
use gec_records::jws::{self, Jws, TokenType};
use gec_records::key::PublicKey;
use gec_records::mandate::{Confirmation, Delegation, Mandate};
use gec_records::outcome::{Code, Delegated, Outcome};
use gec_records::request::DelegateMandate;
use gec_records::signature::{Field, Label};
use gec_records::{Name, Time, Uuid, name};

use crate::Platform;
use crate::limits::*;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::scratch::{Array, kept};
use crate::state::Tag;

pub(crate) type Ancestors = heapless::Vec<Uuid, DELEGATION_DEPTH>;

/// The agent that holds each of a mandate's ancestors.
pub(crate) fn holders(mandate: &Mandate<'_>) -> heapless::Vec<Name, DELEGATION_DEPTH> {
    let links = mandate.delegation_chain.0.unwrap_or(List::EMPTY).iter();
    let above = links.filter_map(|link| link.decode::<Delegation>().ok());
    let above = above.filter(|link| link.mandate_jti != mandate.jti);
    above.map(|link| link.recipient_id).take(DELEGATION_DEPTH).collect()
}

impl<P: Platform> Gec<'_, P> {
    /// Checks a mandate that `caller` presents, and returns it with the mandates above it.
    pub fn check_mandate<'m>(
        &self,
        caller: &Caller<'_>,
        token: &str,
        canonical: &'m mut P::Buffer,
    ) -> Result<(Mandate<'m>, Ancestors)> {
        let invalid = Code::MandateInvalid;
        let jws = Jws::parse(token.as_bytes()).or_refuse(invalid, "the mandate")?;
        let kid = jws.header.kid.0.or_refuse(invalid, "the mandate has no `kid`")?;
        let own_key = kid.as_str().parse().ok().and_then(|id| self.own_key(id));
        let issuer = self
            .state
            .principals
            .get(&kid)
            .filter(|p| matches!(p.role, Role::Operator | Role::Hem));
        let key = own_key.map(PublicKey::Ed25519).or(issuer.map(|issuer| issuer.key));
        let key = key.or_refuse(
            invalid,
            "a mandate must be signed by an operator, a HEM Principal or this GEC",
        )?;
        let claims = jws.verify(TokenType::Mandate, &key, &mut P::Buffer::default(), canonical);
        let mandate: Mandate<'m> =
            claims.or_refuse(invalid, "the mandate")?.decode().or_refuse(invalid, "the mandate")?;

        let instance = self.identity.instance;
        require!(mandate.aud == instance, MandateInvalid, "the mandate's `aud` must be {instance}");
        let is_child =
            mandate.parent_mandate_id.0.is_some() || mandate.delegation_chain.0.is_some();
        require!(
            is_child == own_key.is_some(),
            MandateInvalid,
            "only this GEC signs child mandates"
        );
        require!(
            is_child || mandate.iss == kid,
            MandateInvalid,
            "the mandate's `iss` must be its `kid`"
        );
        require!(
            is_child || mandate.gec_cluster_id.0.is_none(),
            MandateInvalid,
            "only a child mandate joins a cluster"
        );

        let begins = mandate.iat.max(mandate.nbf.0.unwrap_or(0));
        let (begins, ends) = (Time::from_seconds(begins), Time::from_seconds(mandate.exp));
        require!(
            begins <= self.now.plus_seconds(CLOCK_SKEW_SECONDS),
            MandateInvalid,
            "the mandate begins at {begins}"
        );
        require!(self.now < ends, MandateExpired, "the mandate expired at {ends}");
        require!(
            mandate.exp.saturating_sub(mandate.iat) <= MANDATE_SECONDS,
            MandateInvalid,
            "a mandate lasts at most 366 days"
        );

        let links = mandate.delegation_chain.0.unwrap_or(List::EMPTY);
        let ids = links.iter().filter_map(|link| link.get("mandate_jti")?.decode().ok());
        let ancestors: Ancestors =
            ids.filter(|id| *id != mandate.jti).take(DELEGATION_DEPTH).collect();
        let revoked = |tag| self.state.revocations.get(&tag);
        require!(
            revoked(Tag::of_mandate(mandate.jti)).is_none()
                && mandate
                    .mission_ref
                    .0
                    .and_then(|mission| revoked(Tag::of_mission(mission)))
                    .is_none()
                && !ancestors
                    .iter()
                    .any(|id| revoked(Tag::of_mandate(*id)).is_some_and(|r| r.cascade)),
            MandateRevoked,
            "the mandate, one above it, or its mission has been revoked"
        );

        let (object, kind) = self.state.object(&mandate.so_id)?;
        require!(
            Time::from_seconds(mandate.iat) >= object.mandates_from,
            MandateRevoked,
            "every mandate on this object from before {} has been revoked",
            object.mandates_from
        );
        require!(
            kind.id == mandate.so_type_id,
            MandateInvalid,
            "the object is of type `{}`",
            kind.id
        );
        let held = self.state.principal(&caller.id, Role::Agent)?.key;
        require!(
            mandate.sub == caller.id && mandate.cnf.jwk == held,
            MandateInvalid,
            "the mandate's `sub` and `cnf` are not those of the agent that signed the request"
        );
        let level = if self.identity.label == Label::L3 { 3 } else { 2 };
        require!(
            (level..=3).contains(&mandate.mandate_ceiling),
            MandateInvalid,
            "`mandate_ceiling` must be {level} to 3 here"
        );
        require!(
            (1..=MANDATE_ACTIONS).contains(&mandate.cedar_actions.len())
                && mandate.permitted_states.0.is_none_or(|states| states.len() <= STATES),
            MandateInvalid,
            "a mandate has 1 to {MANDATE_ACTIONS} `cedar_actions`, and at most {STATES} \
             `permitted_states`"
        );
        require!(
            mandate
                .permitted_phases
                .0
                .is_none_or(|phases| phases.iter().any(|phase| phase == name!("ACTIVE"))),
            MandateInvalid,
            "the object is in the phase ACTIVE, which the mandate does not permit"
        );
        Ok((mandate, ancestors))
    }

    pub fn delegate<'o>(
        &mut self,
        caller: &Caller<'_>,
        asked: &DelegateMandate<'_>,
        out: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        let number = self.acting_session(caller, asked.session_id)?;
        let mut canonical = P::Buffer::default();
        let (parent, ancestors) =
            self.check_mandate(caller, asked.parent_mandate, &mut canonical)?;
        let own = self.state.session(number)?.mandate_id;
        require!(
            parent.jti == own,
            MandateInvalid,
            "`parent_mandate` is not this session's mandate"
        );
        require!(
            !ancestors.is_full(),
            CapacityReached,
            "delegation goes at most {DELEGATION_DEPTH} deep"
        );
        let recipient = self.state.principal(&asked.recipient_id, Role::Agent)?.key;
        self.check_authority(asked.recipient_id)?;
        let actions = asked.cedar_actions.len();
        require!(
            (1..=MANDATE_ACTIONS).contains(&actions),
            OperationInvalid,
            "give 1 to {MANDATE_ACTIONS} `cedar_actions`"
        );
        if let Some(id) = asked.cluster_id.0 {
            let cluster =
                self.state.clusters.get(&id).filter(|cluster| cluster.orchestrator == number);
            cluster.or_refuse(Code::NotFound, "this session has no such cluster")?;
        }

        let mut child = Mandate {
            iss: self.identity.instance.name().or_refuse(Code::Internal, "instance name")?,
            sub: asked.recipient_id,
            jti: self.new_id(),
            iat: self.now.seconds().max(parent.iat),
            nbf: Omit::NONE,
            exp: asked.exp.0.unwrap_or(parent.exp),
            wid: Text::new(asked.recipient_id.as_str()),
            cnf: Confirmation { jwk: recipient },
            so_id: asked.so_id.0.unwrap_or(parent.so_id),
            cedar_actions: asked.cedar_actions,
            mandate_ceiling: asked.mandate_ceiling.0.unwrap_or(parent.mandate_ceiling),
            permitted_states: Omit(asked.permitted_states.0.or(parent.permitted_states.0)),
            parent_mandate_id: parent.jti.into(),
            gec_cluster_id: asked.cluster_id,
            blocking: asked.blocking,
            budget: asked.budget,
            ..parent
        };
        let (session_id, parent_mandate_id, recipient_id) =
            (asked.session_id, parent.jti, child.sub);
        if let Err(widened) = check_narrowing(&parent, &child) {
            let detail = Text::new(&widened.detail);
            let violation =
                NarrowingViolation { session_id, parent_mandate_id, recipient_id, detail };
            self.record(number, Event::MandateNarrowingViolation(violation))?;
            return Err(widened);
        }

        let mut chain =
            Array::<P::Buffer>::of(parent.delegation_chain.0.unwrap_or(List::EMPTY).iter())?;
        if ancestors.is_empty() {
            self.link(&mut chain, parent.iss, &parent)?;
        }
        self.link(&mut chain, parent.sub, &child)?;
        child.delegation_chain = Omit(Some(chain.read()?));
        jws::sign(TokenType::Mandate, None, &child, &self.identity.signer, out)?;

        let (mandate_id, cedar_actions, expires_at) =
            (child.jti, child.cedar_actions, Time::from_seconds(child.exp));
        let delegated = MandateDelegated {
            session_id,
            parent_mandate_id,
            mandate_id,
            recipient_id,
            cedar_actions,
            expires_at,
        };
        self.record(number, Event::MandateDelegated(delegated))?;
        let mandate =
            core::str::from_utf8(Buffer::bytes(out)).or_refuse(Code::Internal, "own token")?;
        Ok(Outcome::Delegated(Delegated { mandate_id, mandate }))
    }

    fn link(&self, chain: &mut Array<P::Buffer>, issuer_id: Name, mandate: &Mandate<'_>) -> Result {
        let issued_at = Time::from_seconds(mandate.iat);
        let link = Delegation {
            issuer_id,
            recipient_id: mandate.sub,
            mandate_jti: mandate.jti,
            issued_at,
        };
        chain.push(&kept::<Json<'_>>(&self.write(&link, Some(Field::Gec))?)?)
    }
}

/// The Narrowing Property of draft-sato-soos-mjwt 5.2.
fn check_narrowing(parent: &Mandate<'_>, child: &Mandate<'_>) -> Result {
    require!(
        child.so_id == parent.so_id,
        NarrowingViolation,
        "the child mandate is for another object"
    );
    require!(child.exp <= parent.exp, NarrowingViolation, "the child mandate outlasts its parent");
    require!(
        child.mandate_ceiling <= parent.mandate_ceiling,
        NarrowingViolation,
        "the child mandate has a higher ceiling"
    );
    for action in child.cedar_actions.iter() {
        // No action has a `*` in it, so a pattern that covers this pattern covers all that it does.
        let stem = action.as_str().strip_suffix('*').unwrap_or(action.as_str());
        let within = !stem.contains('*')
            && parent
                .cedar_actions
                .iter()
                .any(|own| own.covers(&action) && !own.as_str().ends_with("**"));
        require!(within, NarrowingViolation, "the parent mandate lacks the action `{action}`");
    }
    if let Some((allowed, asked)) = parent.permitted_states.0.zip(child.permitted_states.0) {
        for state in asked.iter() {
            require!(
                allowed.iter().any(|own| own == state),
                NarrowingViolation,
                "the parent mandate lacks the state `{state}`"
            );
        }
    }
    Ok(())
}
