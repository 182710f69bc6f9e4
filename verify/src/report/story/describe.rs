//! Each event as a plain sentence. What a caller wrote stands in quotation marks.

use std::fmt::Display;

use gec_records::event::Event;
use gec_records::event::lifecycle::AleHeader;
use gec_records::{Name, Time};

use crate::finding::printable;

/// Of one sentence.
pub const TEXT_BYTES: usize = 400;

/// A word of a vocabulary, as prose.
pub fn words(word: impl Display) -> String {
    word.to_string().to_lowercase().replace('_', " ")
}

/// To the second.
pub fn moment(time: Time) -> String {
    time.to_string().replace('T', " ").chars().take("YYYY-MM-DD hh:mm:ss".len()).collect()
}

fn or(name: Option<Name>, otherwise: &str) -> String {
    name.map_or(otherwise.to_owned(), |name| name.to_string())
}

pub fn describe(event: &Event<'_>) -> String {
    let sentence = of_session(event).or_else(|| of_authority(event)).or_else(|| of_data(event));
    let mut text = sentence.unwrap_or_else(|| of_instance(event));
    // A caller must not end its quotation, and go on as if the GEC were speaking.
    if let Some((before, rest)) = text.split_once('“')
        && let Some((quoted, after)) = rest.rsplit_once('”')
    {
        text = format!("{before}“{}”{after}", quoted.replace(['“', '”'], "'"));
    }
    let mut text = printable(&text);
    if text.len() > TEXT_BYTES {
        text.truncate(text.floor_char_boundary(TEXT_BYTES));
        text.push('…');
    }
    text.shrink_to_fit();
    text
}

fn of_session(event: &Event<'_>) -> Option<String> {
    Some(match event {
        Event::IdpSubmitted(e) => match e.declared_goal.0 {
            Some(goal) => format!("Asked to {}: “{}”.", e.requested_action, goal.description),
            None => format!("Asked to {}.", e.requested_action),
        },
        Event::CedarPermit(e) => format!("Permitted by {}.", or(e.policy_reference, "the policy")),
        Event::CedarDeny(e) => {
            let why = match (e.limit.0, e.evaluation_failed.0) {
                (Some(limit), _) => format!(": {limit}"),
                (_, Some(true)) => ", as a rule could not be evaluated".into(),
                _ => String::new(),
            };
            format!("Denied by {}{why}.", or(e.record_id.or(e.policy_reference), "default"))
        }
        Event::ShadowDecision(e) => {
            format!(
                "{}, which is not enforced, would have decided: {}.",
                e.policy_reference,
                words(e.decision)
            )
        }
        Event::PermitWithoutOutcome(e) => {
            format!("Nothing says what came of the permit to {} ({}).", e.action, words(e.cause))
        }
        Event::CommitmentGap(e) if e.declared_action == Some(e.actual_action) => {
            format!("Did {}, with other arguments than it had declared.", e.actual_action)
        }
        Event::StateTransitioned(e) if e.from_state == e.to_state => format!("Did {}.", e.action),
        Event::StateTransitioned(e) => {
            format!("Did {}, from {} to {}.", e.action, e.from_state, e.to_state)
        }
        Event::CallRefused(e) => {
            format!("The client refused {} ({}).", or(e.action.0, "a call"), e.reason)
        }
        Event::DefinitionPinned(e) if e.previous.0.is_some() => {
            format!("{} found that the definition of {} had changed.", e.agent_id, e.action)
        }
        Event::ActionResult(e) => format!("Result: {}.", words(e.result)),
        Event::CommitmentGap(e) => {
            format!(
                "Did {}, having declared {}.",
                e.actual_action,
                or(e.declared_action, "nothing")
            )
        }
        Event::HemTriggered(e) => format!("Referred to a person: “{}”.", e.detail),
        Event::HemDecisionReceived(e) => {
            format!("{} answered: {}.", e.principal_id, words(e.decision_type))
        }
        Event::HemResolved(e) => {
            format!("Decided by {}: {}.", or(e.decided_by, "a timeout"), words(e.decision_type))
        }
        Event::DrrRecorded(e) => format!("{} gave the reason “{}”.", e.principal_id, e.rationale),
        Event::CapViolation(e) => {
            format!("{} is prohibited by {}: {}.", e.action, e.prohibition_id, words(e.outcome))
        }
        Event::Anomaly(e) => format!("Anomaly in entry {}: “{}”.", e.entry_sequence, e.detail),
        Event::AlertFired(e) => {
            format!("Alert, {} ({}): “{}”.", words(e.alert_severity), e.alert_trigger, e.detail)
        }
        Event::AttestationGapWarning(e) => {
            format!(
                "Found later: it ran in the gap of {} to {}.",
                moment(e.gap_start),
                moment(e.gap_end)
            )
        }
        _ => return None,
    })
}

fn of_authority(event: &Event<'_>) -> Option<String> {
    Some(match event {
        Event::AleProposed(e) => {
            let kind = e.ale.decode::<AleHeader>().ok()?.event_type;
            return of_authority(&Event::from_record(kind, e.ale).ok().filter(|_| kind.is_ale())?);
        }
        Event::MandateRevoked(e) => format!("A mandate was revoked: “{}”.", e.reason),
        Event::SessionRevoked(e) => format!(
            "The authority of {} was revoked ({}): “{}”.",
            e.agent_id, e.revocation_class, e.revocation_reason
        ),
        Event::AuthoritySuspended(e) => {
            format!("{} was suspended: {}.", e.agent_id, words(e.suspension_reason))
        }
        Event::PartialStateRecorded(e) => {
            format!(
                "{} left its work unfinished, in state {}.",
                e.agent_id, e.so_state_at_suspension
            )
        }
        Event::DispositionOverdue(_) => {
            "Nobody decided on the unfinished work in time, so its object was stopped.".into()
        }
        Event::IdleMandateRevoked(e) => {
            format!("No session was open under the revoked mandate ({}).", e.revocation_class)
        }
        Event::RecoveryInitiated(e) => {
            format!("{} began the recovery of {}.", e.initiator_ref, e.agent_id)
        }
        Event::PartialStateDisposition(e) => format!(
            "{} decided on the unfinished work: {}, “{}”.",
            e.decided_by,
            words(e.disposition),
            e.disposition_rationale
        ),
        Event::CredentialRestored(e) => format!("{} was given a new credential.", e.agent_id),
        Event::Reattested(e) => format!(
            "The verifier attested the GEC again, after {} seconds.",
            e.attestation_gap_duration
        ),
        Event::AuthorityRestored(e) => {
            format!(
                "The authority of {} was restored ({}).",
                e.agent_id,
                words(e.restoration_scope)
            )
        }
        Event::ChildRevoked(e) => {
            format!("{} lost the authority that was delegated to it.", e.revoked_agent_id)
        }
        Event::SiblingRevoked(e) => {
            format!("{} was told that {} was revoked.", e.notified_agent_id, e.revoked_agent_id)
        }
        other if other.kind().is_ale() => named(other),
        _ => return None,
    })
}

fn of_data(event: &Event<'_>) -> Option<String> {
    Some(match event {
        Event::ErasureRequested(e) => {
            format!("{} asked for erasure {}: “{}”.", e.requested_by, e.erasure_id, e.reason)
        }
        Event::Redaction(e) => {
            format!("The key to personal data in entry {} was destroyed.", e.entry_sequence)
        }
        Event::ErasureCompleted(e) => format!(
            "Erasure {} was completed. Keys destroyed: {}. Kept for a legal hold: {}.",
            e.erasure_id, e.keys_destroyed, e.keys_withheld
        ),
        Event::LegalHoldPlaced(e) => {
            format!("{} placed a legal hold: “{}”.", e.placed_by, e.reason)
        }
        Event::LegalHoldReleased(e) => {
            format!("{} released a legal hold: “{}”.", e.released_by, e.reason)
        }
        Event::DataKeysExpired(e) => format!(
            "Keys to personal data were destroyed after {} days: {}.",
            e.window_days,
            e.key_ids.len()
        ),
        Event::RecordsExpired(e) => format!(
            "Of entries {} to {}, the GEC let {} be deleted for their age.",
            e.first_sequence, e.last_sequence, e.count
        ),
        Event::PersonalDataRead(e) => {
            format!("{} read personal data: “{}”.", e.principal_id, e.purpose)
        }
        Event::ReadingGranted(e) => {
            format!("{} may read personal data until {}.", e.principal_id, moment(e.expiry))
        }
        Event::ProfileChanged(e) => {
            format!("Retention for {} became {}.", or(e.agent_id, "all agents"), words(e.to))
        }
        Event::VaultKeyChanged(e) => {
            format!("The host reported that a {} key was {}.", words(e.key), words(e.operation))
        }
        _ => return None,
    })
}

fn of_instance(event: &Event<'_>) -> String {
    match event {
        Event::AttestationLost(e) => format!("Attestation was lost: “{}”.", e.detail),
        Event::VerifierNotice(e) => {
            format!("Notice from the verifier, {}: “{}”.", words(e.kind), e.detail)
        }
        Event::PolicyLoaded(e) => format!("Policy version {} came into force.", e.version),
        Event::PrincipalRegistered(e) => {
            format!("{} was registered as {}.", e.principal_id, e.principal_type)
        }
        Event::PrincipalRemoved(e) => format!("{} was removed.", e.principal_id),
        Event::ObjectTypeRegistered(e) => {
            format!("The object type {} was registered.", e.so_type_id)
        }
        Event::ListChanged(e) if e.dropped => {
            format!("{} ended the list {}.", e.changed_by, e.list_id)
        }
        Event::ListChanged(e) => {
            format!(
                "{} changed the list {}: {} added, {} removed.",
                e.changed_by,
                e.list_id,
                e.added,
                e.removed.len()
            )
        }
        Event::GroupsChanged(e) => {
            let groups: Vec<_> = e.groups.iter().map(|group| group.to_string()).collect();
            format!("The groups of {} became [{}].", e.agent_id, groups.join(", "))
        }
        Event::AlertAcknowledged(e) => format!("{} acknowledged an alert.", e.principal_id),
        Event::AccessGranted(e) => format!("{} was given access for an audit.", e.auditor_id),
        other => named(other),
    }
}

/// By the name that the log has for it.
fn named(event: &Event<'_>) -> String {
    format!("Recorded: {}.", event.kind())
}
