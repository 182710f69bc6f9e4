//! What a draft would have decided on past traffic.
//!
//! The draft's histories count what the draft would have permitted. Its lists and groups are those
//! of today, since a draft is often written with new ones.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use gec_audit::ledger::Owners;
use gec_policy::{Cedar, DEFAULT_DENY, Judgement, Question, Topic};
use gec_records::entry::Payload;
use gec_records::event::escalation::TriggerClass;
use gec_records::event::session::{CedarOutcome, DenyCode, EndUser, Idp};
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json};
use gec_records::{Name, Time};
use serde::Serialize;
use serde_json::{Value, json};

use super::originals::restore;
use super::world::{Subject, View, World, subject};
use crate::listing::{Reader, record, sequence};
use crate::lists::{Lists, key_of, member_in};
use crate::privacy::read_originals;

/// Of each kind of change, and of each cause of doubt.
const EXAMPLES: usize = 5;

gec_records::vocabulary! {
    /// Why a call could not be judged.
    enum Doubt {
        Expired = "expired",
        Originals = "originals",
        Lists = "lists",
        EndUser = "end_user",
    }
}

#[derive(Default, Serialize)]
pub struct Replayed {
    pub calls: u64,
    pub same: u64,
    /// Denied by a mandate, a prohibition, a constraint or the GEC itself.
    pub not_the_policys: u64,
    pub changes: Vec<Change>,
    pub unjudged: BTreeMap<Doubt, Calls>,
    /// Permits whose amounts are not known, so that a sum may be too low.
    pub uncounted: u64,
    pub reads_of_originals: u64,
}

#[derive(Serialize)]
pub struct Change {
    pub action: Name,
    pub was: CedarOutcome,
    pub would_be: CedarOutcome,
    pub policy_reference: Name,
    pub evaluation_failed: bool,
    #[serde(flatten)]
    pub calls: Calls,
}

#[derive(Default, Serialize)]
pub struct Calls {
    pub count: u64,
    /// Of the first few.
    pub entries: Vec<u64>,
}

impl Calls {
    fn add(&mut self, entry: u64) {
        self.count += 1;
        self.entries.extend((self.entries.len() < EXAMPLES).then_some(entry));
    }
}

struct Session {
    owners: Owners,
    is_whole_task: bool,
    so_type_id: Name,
    mission_ref: Option<Name>,
    end_user: Option<EndUser>,
    /// The entry of the intent that has no decision yet.
    intent: Option<Value>,
    /// The draft's judgement on an intent that counts only if it really gets its permit.
    awaited: Option<Judgement>,
}

struct Replay<'a> {
    cedar: &'a Cedar,
    reader: &'a Reader,
    /// Why originals are read. Without it, none is.
    purpose: Option<&'a str>,
    world: World,
    /// Until their members are needed.
    unread_lists: Option<Lists>,
    knows_lists: bool,
    /// The entry of each end user, by the id of its key, and who they are once that is read.
    users: HashMap<String, (u64, Option<Option<Subject>>)>,
    sessions: HashMap<u64, Session>,
    result: Replayed,
}

/// `filter` holds the `scope` and `agent_id` of a query. The rows are the host's word.
pub fn replay(
    policies: &str,
    reader: &Reader,
    filter: Value,
    purpose: Option<&str>,
) -> Result<Replayed> {
    let (mut world, lists) = (World::default(), reader.lists()?);
    world.groups = reader.groups()?;
    lists.keys().for_each(|list| world.set_list(*list, [].into_iter()));
    let users = reader.of_types(&[EventType::EndUserMet])?;
    let users =
        users.iter().filter_map(|row| Some((key_of(row)?, (sequence(row), None)))).collect();
    // Each page that is read adds to the log, so the end is fixed first.
    let newest =
        reader.page(&json!({"collection": "entries", "newest_first": true, "limit": 1}))?;
    let end = newest.first().map_or(0, sequence);
    super::evaluating(policies, |cedar| {
        world.ledger.load(cedar.histories(), Time::MIN);
        let knows_lists = lists.values().all(HashMap::is_empty);
        let (sessions, result, unread_lists) = (HashMap::new(), Replayed::default(), Some(lists));
        let mut replay = Replay {
            cedar,
            reader,
            purpose,
            world,
            unread_lists,
            knows_lists,
            users,
            sessions,
            result,
        };
        let (mut query, mut taken) = (filter, Ok(()));
        query["collection"] = "entries".into();
        reader.each(query, |row| {
            sequence(row) <= end && {
                taken = replay.take(row).with_context(|| format!("entry {}", sequence(row)));
                taken.is_ok()
            }
        })?;
        taken.map(|()| replay.result)
    })
}

impl Replay<'_> {
    fn take(&mut self, row: &Value) -> Result<()> {
        if row["payload"].is_null() {
            self.take_stub(row);
        }
        let Some(number) = row["payload"]["session"].as_u64() else { return Ok(()) };
        let mut canonical = Vec::new();
        let payload: Payload<'_> =
            Json::parse(row["payload"].to_string().as_bytes(), &mut canonical)?.decode()?;
        let (event, now) = (payload.event()?, payload.recorded_at);
        if let Event::SessionOpened(opened) = event
            && opened.mandate.0.is_some()
        {
            let (so_type_id, mission_ref, end_user) =
                (opened.so_type_id, opened.mission_ref, opened.end_user.0);
            let (owners, is_whole_task) = (Owners::of(&opened), opened.task_id.0.is_none());
            let session = Session {
                owners,
                is_whole_task,
                so_type_id,
                mission_ref,
                end_user,
                intent: None,
                awaited: None,
            };
            self.sessions.insert(number, session);
        }
        let Some(mut session) = self.sessions.remove(&number) else { return Ok(()) };
        let is_gecs = |by: Option<Name>| {
            by.is_some_and(|by| {
                by != DEFAULT_DENY
                    && ["gec:", "constraint:"].iter().any(|it| by.as_str().starts_with(it))
            })
        };
        match event {
            Event::IdpSubmitted(_) => (session.intent, session.awaited) = (Some(row.clone()), None),
            Event::CedarPermit(permit) => {
                self.decide(&mut session, CedarOutcome::Permit, permit.so_state.0, now)?;
                self.release(&mut session, now);
            }
            Event::CedarDeny(deny)
                if deny.deny_code == DenyCode::Policy && !is_gecs(deny.policy_reference) =>
            {
                self.decide(&mut session, CedarOutcome::Deny, deny.so_state.0, now)?;
                session.awaited = None;
            }
            Event::CedarDeny(_) => {
                let was_new = u64::from(session.intent.take().is_some());
                (self.result.calls, self.result.not_the_policys) =
                    (self.result.calls + was_new, self.result.not_the_policys + was_new);
                session.awaited = None;
            }
            Event::HemTriggered(raised) => {
                // The agent or the state machine may ask for a human where the policy permits.
                let is_routed = raised.trigger_class == TriggerClass::CedarRouted
                    && !is_gecs(raised.policy_reference);
                let was = if is_routed { CedarOutcome::HemRouted } else { CedarOutcome::Permit };
                self.decide(&mut session, was, raised.so_state.0, now)?;
            }
            // Before version 4 of the log, an approval was itself the permit.
            Event::HemResolved(resolved) if resolved.decision_type.approves() => {
                self.release(&mut session, now)
            }
            Event::SessionClosing(closing) => {
                if session.is_whole_task || closing.task_ended.0 == Some(true) {
                    self.world.ledger.end_task(&session.owners);
                }
                return Ok(());
            }
            _ => {}
        }
        self.sessions.insert(number, session);
        Ok(())
    }

    fn take_stub(&mut self, stub: &Value) {
        let Some(session) = stub["session"].as_u64().and_then(|it| self.sessions.get_mut(&it))
        else {
            return;
        };
        let is = |kind: EventType| stub["event_type"] == kind.as_str();
        let is_decision =
            is(EventType::CedarPermit) || is(EventType::CedarDeny) || is(EventType::HemTriggered);
        if is(EventType::IdpSubmitted) || (is_decision && session.intent.take().is_some()) {
            self.result.calls += 1;
            self.result.unjudged.entry(Doubt::Expired).or_default().add(sequence(stub));
        }
    }

    fn release(&mut self, session: &mut Session, now: Time) {
        if let Some(judgement) = session.awaited.take() {
            self.result.uncounted += u64::from(!self.world.count(&judgement, &session.owners, now));
        }
    }

    fn decide(
        &mut self,
        session: &mut Session,
        was: CedarOutcome,
        state: Option<Name>,
        now: Time,
    ) -> Result<()> {
        let Some(mut row) = session.intent.take() else { return Ok(()) };
        let (entry, mut has_read) = (sequence(&row), Vec::new());
        // A log from before version 3 does not say what state the object was in.
        let state = state.unwrap_or(gec_records::name!("-"));
        let (action, judgement) = loop {
            let (action, judgement) = self.judge(session, &row, state, now)?;
            match (judgement.unjudged, self.purpose) {
                (Some(topic), Some(purpose)) if !has_read.contains(&topic) => {
                    self.read(topic, session, &mut row, purpose)?;
                    has_read.push(topic);
                }
                _ => break (action, judgement),
            }
        };
        let (verdict, result) = (judgement.verdict, &mut self.result);
        let is_forbidden = verdict.outcome == CedarOutcome::Deny && verdict.policy != DEFAULT_DENY;
        let doubt = judgement.unjudged.filter(|_| !is_forbidden).map(|topic| match topic {
            Topic::Lists => Doubt::Lists,
            Topic::EndUser => Doubt::EndUser,
            _ => Doubt::Originals,
        });
        result.calls += 1;
        match doubt {
            Some(doubt) => result.unjudged.entry(doubt).or_default().add(entry),
            None if verdict.outcome == was => result.same += 1,
            None => result.change(action, was, &judgement).add(entry),
        }
        if doubt.is_some() || verdict.outcome != CedarOutcome::Deny {
            session.awaited = Some(judgement);
        }
        if doubt.is_none() && verdict.outcome == CedarOutcome::Permit && was != CedarOutcome::Permit
        {
            self.release(session, now);
        }
        Ok(())
    }

    fn judge(
        &self,
        session: &Session,
        row: &Value,
        state: Name,
        now: Time,
    ) -> Result<(Name, Judgement)> {
        let mut canonical = Vec::new();
        let idp: Idp<'_> =
            Json::parse(record(row).to_string().as_bytes(), &mut canonical)?.decode()?;
        let user = session.end_user.and_then(|user| self.users.get(&key_text(&user))?.1?);
        let unknown = [
            (row["payload"]["envelopes"].is_array() || row["payload"]["dropped"] == true)
                .then_some(Topic::Originals),
            (!self.knows_lists).then_some(Topic::Lists),
            user.is_none().then_some(Topic::EndUser),
        ];
        let end_user = session.end_user.map(|it| (user.unwrap_or_default(), it.in_mandate));
        let unknown = &unknown.into_iter().flatten().collect::<Vec<_>>();
        let question = Question {
            agent_id: session.owners.agent,
            action: idp.requested_action,
            so_id: idp.so_id,
            so_type_id: session.so_type_id,
            state,
            mission_ref: session.mission_ref,
            now,
            idp: Some(&idp),
            constraints: ["", ""],
        };
        let view = View { world: &self.world, owners: &session.owners, now, end_user, unknown };
        Ok((question.action, self.cedar.judge(&question, &view)))
    }

    /// Reads only what a rule turned out to need.
    fn read(
        &mut self,
        topic: Topic,
        session: &Session,
        row: &mut Value,
        purpose: &str,
    ) -> Result<()> {
        let (Reader { client, caller }, reads) = (self.reader, &mut self.result.reads_of_originals);
        let mut entry = |sequence: u64| {
            *reads += 1;
            let rows =
                read_originals(client, caller, json!({"sequence": sequence, "purpose": purpose}));
            rows.map(|mut rows| rows.pop().unwrap_or_default())
        };
        match topic {
            Topic::Originals => {
                let read = entry(sequence(row))?;
                restore(&mut row["payload"]["record"], &read["envelopes"]);
            }
            Topic::EndUser => {
                if let Some((at, user @ None)) =
                    session.end_user.and_then(|it| self.users.get_mut(&key_text(&it)))
                {
                    *user = Some(member_in(&entry(*at)?).as_deref().map(subject));
                }
            }
            Topic::Lists if let Some(lists) = self.unread_lists.take() => {
                let lists = self.reader.members(&lists, purpose)?;
                self.result.reads_of_originals += 1;
                self.knows_lists = lists.values().flatten().all(Option::is_some);
                for (list, members) in &lists {
                    self.world.set_list(*list, members.iter().flatten().map(String::as_str));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn key_text(user: &EndUser) -> String {
    String::from_utf8_lossy(&user.key_id.to_json()).trim_matches('"').to_owned()
}

impl Replayed {
    fn change(&mut self, action: Name, was: CedarOutcome, judgement: &Judgement) -> &mut Calls {
        let (would_be, policy_reference, evaluation_failed) =
            (judgement.verdict.outcome, judgement.verdict.policy, judgement.failed);
        let kind = |it: &Change| {
            (it.action, it.was, it.would_be, it.policy_reference, it.evaluation_failed)
        };
        let new = Change {
            action,
            was,
            would_be,
            policy_reference,
            evaluation_failed,
            calls: Calls::default(),
        };
        let place =
            self.changes.iter().position(|it| kind(it) == kind(&new)).unwrap_or_else(|| {
                self.changes.push(new);
                self.changes.len() - 1
            });
        &mut self.changes[place].calls
    }
}
