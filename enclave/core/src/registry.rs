//! Principals, object types, objects and policy rationales: what the operator registers.

use gec_records::Name;
use gec_records::event::Event;
use gec_records::event::escalation::{Prd, PrdRef};
use gec_records::event::lifecycle::{INSTANCE_AGENT, RevocationClass, RevocationSource};
use gec_records::event::registry::*;
use gec_records::json::Text;
use gec_records::key::PublicKey;
use gec_records::outcome::{Code, Created, Outcome};
use gec_records::request::ROOT_OPERATOR;

use crate::access::may_manage;
use crate::lifecycle::Grounds;
use crate::limits::*;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail, room};
use crate::request::Caller;
use crate::scratch::check_text;
use crate::{Platform, state};

impl<P: Platform> Gec<'_, P> {
    pub fn configure(&mut self, settings: Settings) -> Result {
        let days = settings.sar_retention_days;
        require!(
            (1..=16_000).contains(&days),
            OperationInvalid,
            "`sar_retention_days` must be 1 to 16,000"
        );
        require!(
            settings.conflict_resolution != ConflictResolution::PrimaryJurisdiction
                || settings.primary_jurisdiction.is_some(),
            OperationInvalid,
            "PRIMARY_JURISDICTION needs `primary_jurisdiction`"
        );
        self.record(None, Event::Configured(settings))
    }

    pub fn register_principal(&mut self, caller: &Caller<'_>, new: Principal<'_>) -> Result {
        let (id, role, principals) = (new.principal_id, new.principal_type, &self.state.principals);
        may_manage(caller, role)?;
        require!(
            !principals.contains_key(&id) && id != INSTANCE_AGENT,
            Conflict,
            "the name `{id}` is taken"
        );
        room(principals.len(), PRINCIPALS, "principals")?;
        self.check_new_key(&new.key)?;
        if role == Role::Agent {
            self.make_room_for_recovery()?;
        }
        let principals = &self.state.principals;
        if role == Role::Audit {
            let auditors = principals.values().filter(|other| other.role == Role::Audit).count();
            room(auditors, AUDIT_PRINCIPALS, "Audit Principals")?;
        }
        if let Some(url) = new.delivery_url.0 {
            require!(
                role == Role::Audit,
                OperationInvalid,
                "only an Audit Principal has a `delivery_url`"
            );
            let is_http = url.starts_with("https://") || url.starts_with("http://");
            require!(
                is_http && url.len() <= 512,
                OperationInvalid,
                "`delivery_url` must be an HTTP URL"
            );
        }
        // GAR 5.2: the name of a HEM Principal that was removed may still stand in a chain.
        let in_chain =
            self.state.types.iter().any(|t| t.chain.iter().any(|link| link.principal_id == id));
        require!(
            role == Role::Hem || !in_chain,
            Conflict,
            "`{id}` is in a designation chain, so must be of type HEM"
        );
        let tag = new.jurisdiction.0.filter(|_| role.access_role().is_none());
        self.check_jurisdiction(tag)?;
        require!(
            caller.role == Role::Operator
                || tag.is_none_or(|it| self.state.jurisdictions.contains(&it)),
            Forbidden,
            "only an operator brings a new jurisdiction into use, since that binds every reader"
        );
        new.person.0.map_or(Ok(()), |_| self.check_vault())?;
        new.person.0.map(|person| self.marks.add_subject(person)).transpose()?;
        self.record(None, Event::PrincipalRegistered(new))
    }

    /// A revocation cannot be refused, so each agent needs its row before it can act. A removed
    /// agent gives up its own if that holds no sanction, or once all its mandates have ended.
    fn make_room_for_recovery(&mut self) -> Result {
        loop {
            let state = &*self.state;
            let rows = state.principals.len().saturating_add(state.recoveries.len());
            let Err(full) = room(rows, RECOVERIES - 1, "principals and unfinished recoveries")
            else {
                return Ok(());
            };
            let has_lapsed = |(id, recovery): &(&Name, &state::Recovery)| {
                let is_sanctioned =
                    recovery.suspended || recovery.mandate_hold || recovery.incident.is_some();
                let kept_for = if is_sanctioned { MANDATE_SECONDS + CLOCK_SKEW_SECONDS } else { 0 };
                recovery.removed_at.is_some_and(|at| at.plus_seconds(kept_for) <= self.now)
                    && (recovery.incident.is_none() || recovery.incident != state.head().incident)
                    && state.partial_states.values().all(|partial| partial.agent_id != **id)
            };
            let principal_id = *state.recoveries.iter().find(has_lapsed).ok_or(full)?.0;
            self.record(None, Event::RecoveryLapsed(PrincipalRef { principal_id }))?;
        }
    }

    /// GAR 13: one key in two roles would make the roles interchangeable.
    pub fn check_new_key(&self, key: &PublicKey) -> Result {
        if let PublicKey::Ed25519(key) = key {
            require!(key.prepare().is_ok(), OperationInvalid, "`key` is not a usable Ed25519 key");
        }
        match self.state.principals.iter().find(|(_, other)| other.key == *key) {
            Some((other, _)) => {
                Err(refusal!(Conflict, "`{other}` is registered with that key already"))
            }
            None => Ok(()),
        }
    }

    pub fn remove_principal(&mut self, caller: &Caller<'_>, old: PrincipalRef) -> Result {
        let id = old.principal_id;
        require!(
            id != ROOT_OPERATOR,
            Forbidden,
            "`{id}` holds the key of the trust anchors, and stays"
        );
        let principal = self
            .state
            .principals
            .get(&id)
            .ok_or_else(|| refusal!(NotFound, "there is no principal `{id}`"))?;
        may_manage(caller, principal.role)?;
        if principal.grant.is_some() {
            self.revoke_access(id, Text::new("the auditor was removed"))?;
        }
        let trigger = detail(format_args!("{}", caller.request_hash));
        let grounds = Grounds::new(
            RevocationClass::Operator,
            RevocationSource::Operator,
            "the agent was removed",
            &trigger,
        );
        self.revoke_sessions(&grounds, |session| {
            session.owner() == id && session.terms().is_some()
        })?;
        self.record(None, Event::PrincipalRemoved(old))
    }

    pub fn register_object_type(&mut self, new: ObjectType<'_>) -> Result {
        let id = new.so_type_id;
        let is_new = self.state.types.iter().all(|other| other.id != id);
        require!(is_new, Conflict, "type `{id}` exists; register a changed type under a new id");
        room(self.state.types.len(), OBJECT_TYPES, "object types; retire some")?;
        let kind = state::object_type(&new).ok_or_else(|| {
            refusal!(
                OperationInvalid,
                "every state named must be in `states`, and there may be at most {STATES} states, \
                 {EDGES} transitions and {DESIGNATIONS} principals in the chain"
            )
        })?;
        for link in &kind.chain {
            let (id, seconds) = (link.principal_id, link.timeout_seconds);
            let role = self.state.principals.get(&id).map(|principal| principal.role);
            require!(
                role != Some(Role::Audit),
                Conflict,
                "`{id}` is an Audit Principal, so cannot be in a designation chain"
            );
            self.state.principal(&id, Role::Hem)?;
            require!(
                (1..=30 * DAY).contains(&seconds),
                OperationInvalid,
                "`timeout_seconds` must be 1 second to 30 days"
            );
        }
        require!(
            kind.on_timeout != TimeoutDisposition::AutoApprove || !kind.chain.is_empty(),
            OperationInvalid,
            "AUTO_APPROVE needs a designation chain, or no human would ever be asked"
        );
        self.record(None, Event::ObjectTypeRegistered(new))
    }

    pub fn retire_object_type(&mut self, old: ObjectTypeRef) -> Result {
        let id = old.so_type_id;
        let place = self.state.types.iter().position(|kind| kind.id == id);
        let place = place.ok_or_else(|| refusal!(NotFound, "there is no object type `{id}`"))?;
        let mut objects = self.state.objects.iter();
        match objects.find(|(_, object)| usize::from(object.type_index) == place) {
            Some((so_id, _)) => {
                Err(refusal!(Conflict, "object {so_id} is of type `{id}`; archive it first"))
            }
            None => self.record(None, Event::ObjectTypeRetired(old)),
        }
    }

    pub fn create_object(
        &mut self,
        caller: &Caller<'_>,
        so_type_id: Name,
    ) -> Result<Outcome<'static>> {
        let kind = self.state.types.iter().find(|kind| kind.id == so_type_id);
        let kind =
            kind.ok_or_else(|| refusal!(NotFound, "there is no object type `{so_type_id}`"))?;
        room(self.state.objects.len(), OBJECTS, "objects; archive some")?;
        let (state, so_id) = (kind.state_name(kind.initial), self.new_id());
        self.record(
            None,
            Event::ObjectCreated(ObjectCreated { so_id, so_type_id, state, created_by: caller.id }),
        )?;
        Ok(Outcome::Created(Created { id: so_id }))
    }

    pub fn archive_object(&mut self, old: ObjectRef) -> Result {
        let (object, _) = self.state.object(&old.so_id)?;
        let undecided =
            self.state.partial_states.values().any(|partial| partial.so_id == old.so_id);
        (object.sessions == 0 && !undecided).then_some(()).or_refuse(
            Code::Conflict,
            "the object has an open session or an undecided partial state",
        )?;
        self.record(None, Event::ObjectArchived(old))
    }

    pub fn withdraw_rationale(&mut self, prd: PrdRef) -> Result {
        let id = prd.prd_id;
        require!(self.state.rationales.contains_key(&id), NotFound, "there is no PRD `{id}`");
        self.record(None, Event::PrdWithdrawn(prd))
    }

    /// Registering a PRD again is how it is reviewed.
    pub fn register_rationale(&mut self, prd: Prd<'_>) -> Result {
        check_text(prd.rationale, "rationale", 4000)?;
        if !self.state.rationales.contains_key(&prd.prd_id) {
            room(self.state.rationales.len(), RATIONALES, "PRDs; withdraw some")?;
        }
        self.record(None, Event::PrdRegistered(prd))
    }
}
