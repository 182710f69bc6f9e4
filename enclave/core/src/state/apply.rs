//! Turns log entries into state. Nothing else changes it, so a replay gives the same state.

use gec_records::attestation::NoticeKind;
use gec_records::buffer::Full;
use gec_records::entry::{Entry, Payload};
use gec_records::event::prohibition::{self, DisclosureLevel, Effect, Tier};
use gec_records::event::registry::{self, Role, TimeoutDisposition};
use gec_records::event::{Event, instance::RequestProcessed};
use gec_records::json::Text;
use gec_records::key::PublicKey;
use gec_records::request::ROOT_OPERATOR;
use gec_records::{Name, Time};
use heapless::{String, Vec};

use super::*;

/// An entry that is in the log, read three ways.
#[derive(Clone, Copy)]
pub(crate) struct Committed<'a> {
    pub entry: &'a Entry<'a>,
    pub payload: &'a Payload<'a>,
    pub event: &'a Event<'a>,
}

/// An entry that the core wrote always fits: its operation checked first.
pub(super) type Applied = core::result::Result<(), Full>;

pub(super) fn fits<T, E>(result: core::result::Result<T, E>) -> Applied {
    result.map(drop).map_err(|_| Full)
}

pub(super) fn bump(counter: &mut u64) {
    *counter = counter.saturating_add(1);
}

impl State {
    pub(crate) fn apply(&mut self, committed: Committed<'_>) -> Applied {
        let Committed { entry, payload, event } = committed;
        self.head_mut().last_entry_id = Some(entry.entry_id);
        self.head_mut().landmarks.take(entry, payload);
        if !matches!(event, Event::SessionOpened(_)) {
            self.note_if_late(entry.sequence, payload.session.0);
        }
        self.apply_to_registry(committed)?;
        self.apply_to_lists(committed)?;
        self.apply_to_privacy(committed)?;
        self.apply_to_access(event)?;
        self.apply_to_lifecycle(committed)?;
        self.apply_to_session(committed)
    }

    pub(crate) fn note_if_late(&mut self, sequence: u64, session: Option<u64>) {
        if let Some(ended) = session.filter(|number| !self.sessions.contains_key(number)) {
            self.head_mut().landmarks.add_late(sequence, ended);
        }
    }

    fn apply_to_registry(&mut self, Committed { entry, event, .. }: Committed<'_>) -> Applied {
        let (now, landmarks) = (entry.timestamp, self.head().landmarks);
        let mut add_job = |id, scope, product| {
            let Entry { sequence, chain_hash, .. } = *entry;
            fits(self.jobs.insert(id, Job { scope, product, sequence, chain_hash, landmarks }))
        };
        match *event {
            Event::AuditInitiated(audit) => {
                add_job(
                    audit.audit_id,
                    audit.scope,
                    Product::Report { policy_id: audit.policy_id },
                )?;
            }
            Event::PackageRequested(asked) => {
                let product =
                    Product::Package { auditor_id: asked.auditor_id, submit: asked.submit };
                add_job(asked.package_id, asked.scope, product)?;
            }
            Event::AuditCompleted(audit) => _ = self.jobs.swap_remove(&audit.audit_id),
            Event::PackageProduced(package) => _ = self.jobs.swap_remove(&package.package_id),
            Event::PackageAbandoned(package) => _ = self.jobs.swap_remove(&package.package_id),
            Event::AccessGranted(grant) => {
                self.set_grant(grant.auditor_id, Some((grant.scope, grant.expiry)));
            }
            Event::AccessRevoked(ended) => self.set_grant(ended.auditor_id, None),

            Event::EnclaveAttested(attested) => {
                let earlier = self.head().signer.filter(|(key, _)| *key != attested.public_key);
                if let Some((key, _)) = earlier {
                    if self.earlier_keys.is_full() {
                        self.earlier_keys.pop_front();
                    }
                    fits(self.earlier_keys.push_back((key.id(), key)))?;
                }
                let head = self.head_mut();
                if head.signer.is_none_or(|(key, _)| key != attested.public_key) {
                    (head.key_since, head.rotation_is_flagged) = (now, false);
                }
                head.signer = Some((attested.public_key, attested.attestation_id));
                let key = PublicKey::Ed25519(attested.anchors.operator);
                match self.principals.get_mut(&ROOT_OPERATOR) {
                    Some(operator) if operator.key == key => {}
                    // A new key takes a new image, and is the way back in after a lost secret.
                    Some(operator) => {
                        (operator.key, operator.totp) = (key, None);
                        operator.sign_ins.clear();
                    }
                    None => self.add_principal(ROOT_OPERATOR, Role::Operator, key, None, 0)?,
                }
            }
            Event::RotationDue(_) => self.head_mut().rotation_is_flagged = true,
            Event::PolicyLoaded(policy) => {
                self.head_mut().policy = Some((policy.version, policy.cedar_policy_hash));
                bump(&mut self.head_mut().disclosure_version);
            }
            Event::VerifierNotice(notice) => {
                // From here only the certificate says which earlier keys are sound.
                if notice.kind == NoticeKind::KeyCompromised {
                    self.earlier_keys.clear();
                }
                let head = self.head_mut();
                head.notices = notice.number;
                if notice.kind == NoticeKind::LossDeclared {
                    head.latest_loss = notice.number;
                }
                head.next_session =
                    head.next_session.max(notice.next_session_number.0.unwrap_or(0));
            }
            Event::RequestProcessed(request) => {
                self.remember(&request, entry)?;
                self.tidy(now);
            }
            Event::Configured(settings) => {
                self.head_mut().settings = settings;
                bump(&mut self.head_mut().disclosure_version);
            }
            Event::PrincipalRegistered(new) => {
                let (role, jurisdiction) = (new.principal_type, new.jurisdiction.0);
                let rekeyed_at = match self.is_rekeying(&new.principal_id, &new.key) {
                    true => entry.sequence,
                    false => self.former(&new.principal_id).map_or(0, |it| it.rekeyed_at),
                };
                self.add_principal(new.principal_id, role, new.key, jurisdiction, rekeyed_at)?;
                self.note_removal(new.principal_id, None);
                self.use_jurisdiction(jurisdiction.filter(|_| role.access_role().is_none()))?;
            }
            Event::PrincipalRemoved(old) => {
                self.remove_principal(old.principal_id)?;
                self.note_removal(old.principal_id, Some(now));
                let owner = Tag::of_name(old.principal_id);
                self.pins.retain(|(agent, _), _| *agent != owner);
            }
            Event::DefinitionPinned(pinned) => {
                let key = (Tag::of_name(pinned.agent_id), Tag::of_name(pinned.action));
                fits(self.pins.insert(key, pinned.hash))?;
            }
            Event::RecoveryLapsed(old) => _ = self.recoveries.swap_remove(&old.principal_id),
            Event::ObjectTypeRetired(old) => {
                let place =
                    self.types.iter().position(|kind| kind.id == old.so_type_id).ok_or(Full)?;
                self.types.swap_remove(place);
                let moved = self
                    .objects
                    .values_mut()
                    .filter(|it| usize::from(it.type_index) == self.types.len());
                moved.for_each(|object| object.type_index = place as u16);
            }
            Event::ObjectTypeRegistered(new) => {
                fits(self.types.push(object_type(&new).ok_or(Full)?))?
            }
            Event::ObjectCreated(new) => {
                let mut types = (0..=u16::MAX).zip(&self.types);
                let (type_index, kind) = types.find(|(_, t)| t.id == new.so_type_id).ok_or(Full)?;
                let object = Object {
                    type_index,
                    state: kind.initial,
                    sessions: 0,
                    mover: 0,
                    mandates_from: Time::MIN,
                    overdue: 0,
                };
                fits(self.objects.insert(new.so_id, object))?;
            }
            Event::ObjectArchived(old) => _ = self.objects.swap_remove(&old.so_id),
            Event::MandateRevoked(revoked) if let Some(so_id) = revoked.all_on_object.0 => {
                // A mandate may be dated a little ahead.
                let from = now.plus_seconds(CLOCK_SKEW_SECONDS).plus_millis(1);
                self.objects.get_mut(&so_id).ok_or(Full)?.mandates_from = from;
            }
            Event::MandateRevoked(revoked) => {
                self.make_room(now);
                let tag = revoked.mandate_id.map(Tag::of_mandate);
                let tag = tag.or(revoked.mission_ref.map(Tag::of_mission)).ok_or(Full)?;
                let cascaded = self.revocations.get(&tag).is_some_and(|earlier| earlier.cascade);
                let revocation = Revocation { at: now, cascade: revoked.cascade || cascaded };
                fits(self.revocations.insert(tag, revocation))?;
            }

            Event::PrdRegistered(prd) => {
                let (policy_id, review_date) = (prd.policy_id, prd.review_date);
                let rationale = Rationale { policy_id, review_date, flagged: false };
                fits(self.rationales.insert(prd.prd_id, rationale))?;
            }
            Event::PrdWithdrawn(old) => _ = self.rationales.swap_remove(&old.prd_id),
            Event::PrdReviewDateExceeded(overdue) => {
                self.rationales.get_mut(&overdue.prd_id).ok_or(Full)?.flagged = true;
            }
            Event::SarRetentionExpiring(_) => _ = self.sars_by_day.pop_front(),

            Event::ProhibitionRegistered(new) => {
                fits(self.prohibitions.insert(new.prohibition_id, prohibition(&new, now)))?;
                bump(&mut self.head_mut().disclosure_version);
            }
            Event::ProhibitionCertified(certified) => {
                let record = self.prohibitions.get_mut(&certified.prohibition_id).ok_or(Full)?;
                record.in_force_since = Some(now);
                bump(&mut self.head_mut().disclosure_version);
            }
            Event::ProhibitionWithdrawn(old) => {
                self.prohibitions.swap_remove(&old.prohibition_id);
                self.clearances.retain(|clearance| clearance.prohibition_id != old.prohibition_id);
                bump(&mut self.head_mut().disclosure_version);
            }
            Event::ClearanceGranted(new) => {
                self.make_room(now);
                let prohibition::Clearance { pcr_id: id, prohibition_id, agent_id, expiry, .. } =
                    new;
                fits(self.clearances.push(Clearance { id, prohibition_id, agent_id, expiry }))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn add_principal(
        &mut self,
        id: Name,
        role: Role,
        key: PublicKey,
        jurisdiction: Option<Name>,
        rekeyed_at: u64,
    ) -> Applied {
        // The same key may have been registered before, and its requests forgotten since.
        let forgotten_up_to = self.head().forgotten_up_to;
        // A new key for an agent in recovery changes neither.
        let (groups, strikes) =
            self.principals.get(&id).map(|it| (it.groups.clone(), it.strikes)).unwrap_or_default();
        let principal = Principal {
            groups,
            strikes,
            role,
            key,
            rekeyed_at,
            forgotten_up_to,
            grant: None,
            triggers: Vec::new(),
            jurisdiction,
            reads_personal_data_until: Time::MIN,
            totp: None,
            sign_ins: Vec::new(),
        };
        fits(self.principals.insert(id, principal))
    }

    fn remove_principal(&mut self, id: Name) -> Applied {
        let Some(Principal { key, rekeyed_at, .. }) = self.principals.swap_remove(&id) else {
            return Ok(());
        };
        if self.former.is_full() {
            self.former.pop_front();
        }
        let (id, key) = (Tag::of_name(id), key.digest().into());
        fits(self.former.push_back(Former { id, key, rekeyed_at }))
    }

    /// What binds an agent outlasts its removal by as long as a mandate can last.
    fn note_removal(&mut self, id: Name, at: Option<Time>) {
        if let Some(recovery) = self.recoveries.get_mut(&id) {
            recovery.removed_at = at;
        }
        let until =
            at.map_or(Time::MAX, |at| at.plus_seconds(MANDATE_SECONDS + CLOCK_SKEW_SECONDS));
        let subject = Constrained::Agent(Tag::of_name(id));
        self.constraints
            .iter_mut()
            .filter(|it| it.subject == subject)
            .for_each(|it| it.until = until);
    }

    fn set_grant(&mut self, auditor: Name, grant: Option<(gec_records::package::Scope, Time)>) {
        if let Some(auditor) = self.principals.get_mut(&auditor) {
            auditor.grant = grant;
        }
    }

    fn remember(&mut self, request: &RequestProcessed<'_>, entry: &Entry<'_>) -> Applied {
        if self.request_order.is_full() {
            let oldest =
                self.request_order.pop_front().and_then(|tag| self.requests.swap_remove(&tag));
            let oldest = oldest.ok_or(Full)?;
            let head = self.head_mut();
            head.forgotten_up_to = head.forgotten_up_to.max(oldest.issued_at);
            // Only the forgotten request's own principal pays, so none can lock out another.
            if let Some(principal) = self.principals.get_mut(&oldest.principal) {
                principal.forgotten_up_to = principal.forgotten_up_to.max(oldest.issued_at);
            }
        }
        if let Some(principal) = self.principals.get_mut(&request.principal_id) {
            principal.triggers.clear();
        }
        let (tag, chain_hash) = (request.request_hash.into(), entry.chain_hash.into());
        let processed =
            Processed { principal: request.principal_id, issued_at: request.issued_at, chain_hash };
        fits(self.request_order.push_back(tag))?;
        fits(self.requests.insert(tag, processed))
    }

    /// Adds policies to those that already bind an agent or a session.
    pub(super) fn constrain(&mut self, subject: Constrained, policies: Text<'_>) -> Applied {
        if self.constraints.iter().all(|it| it.subject != subject) {
            let new =
                Constraint { subject, until: Time::MAX, spares: None, policies: String::new() };
            fits(self.constraints.push(new))?;
        }
        let all = self.constraints.iter_mut().find(|it| it.subject == subject).ok_or(Full)?;
        append(&mut all.policies, policies)?;
        fits(all.policies.push('\n'))
    }
}

pub(crate) fn append<const N: usize>(to: &mut String<N>, text: Text<'_>) -> Applied {
    text.chars().try_for_each(|character| fits(to.push(character)))
}

/// Markers can make text longer than the limit that its operation checked.
pub(super) fn shortened<const N: usize>(text: Text<'_>) -> String<N> {
    let mut kept = String::new();
    let _cut_to_fit = append(&mut kept, text);
    kept
}

/// None if the definition names a state that it does not list, or is past a limit.
pub(crate) fn object_type(definition: &registry::ObjectType<'_>) -> Option<ObjectType> {
    let machine = definition.state_machine;
    let mut kind = ObjectType {
        id: definition.so_type_id,
        states: Vec::new(),
        initial: 0,
        breakpoints: StateSet::ALL,
        edges: Vec::new(),
        chain: Vec::new(),
        on_timeout: definition.timeout_disposition.0.unwrap_or(TimeoutDisposition::Terminate),
    };
    machine.states.iter().try_for_each(|state| kind.states.push(state)).ok()?;
    definition.designation_chain.iter().try_for_each(|link| kind.chain.push(link)).ok()?;
    kind.initial = kind.state_number(&machine.initial_state)?;
    machine.breakpoint_states.iter().try_for_each(|state| kind.state_number(&state).map(drop))?;
    kind.breakpoints = kind.state_set(machine.breakpoint_states.iter());
    for edge in machine.transitions.iter() {
        let edge = Edge {
            from: kind.state_number(&edge.from)?,
            to: kind.state_number(&edge.to)?,
            action: edge.cedar_action,
            requires_hem: edge.requires_hem.0 == Some(true),
            high_value: edge.high_value.0 == Some(true),
            irreversible: edge.irreversible.0 == Some(true),
        };
        kind.edges.push(edge).ok()?;
    }
    Some(kind)
}

pub(crate) fn prohibition(record: &prohibition::Prohibition<'_>, now: Time) -> Prohibition {
    Prohibition {
        tier: record.tier,
        class: record.prohibition_class,
        pattern: record.action_pattern,
        effect: record.effect.0.unwrap_or(Effect::Forbid),
        jurisdiction: record.jurisdiction.0,
        so_type_id: record.so_type_id.0,
        authority_ref: shortened(record.authority_ref),
        review_date: record.review_date.0,
        disclosure: record.disclosure_level.0.unwrap_or(DisclosureLevel::Full),
        in_force_since: (record.tier != Tier::Legal).then_some(now),
    }
}
