//! What led to what: sessions that name a cause, lost attestations, revocations and recoveries.

use std::collections::HashMap;

use gec_records::Uuid;
use gec_records::event::Event;
use gec_records::event::lifecycle::AleHeader;

use super::{LISTED, Row, Timelines};
use crate::log::Step;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Session,
    Incident,
    Authority,
}

pub struct Node {
    pub kind: Kind,
    pub row: Row,
    pub effects: Vec<usize>,
}

/// A forest: each node is drawn under one cause, which was added before it.
#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub roots: Vec<usize>,
    pub more: u64,
    /// Of the sessions that are listed.
    session_of_sar: HashMap<Uuid, u64>,
    by_session: HashMap<u64, usize>,
    by_event: HashMap<Uuid, usize>,
}

impl Graph {
    pub fn take(&mut self, step: &Step<'_>, timelines: &Timelines) {
        let number = step.payload.session.0;
        let ale = match &step.event {
            Event::SarGenerated(sar) => {
                let is_listed = number.filter(|number| timelines.sessions.contains_key(number));
                let has_room = self.session_of_sar.len() < timelines.sessions.len();
                return self
                    .session_of_sar
                    .extend(is_listed.filter(|_| has_room).map(|n| (sar.sar_id, n)));
            }
            Event::SessionOpened(opened) => {
                let Some(parent) = opened.causal_parent_id else { return };
                let parent = self.session_of_sar.get(&parent).copied();
                let cause = parent.and_then(|parent| self.session(parent, timelines));
                let unseen =
                    if cause.is_none() { ", caused by a session that is not listed" } else { "" };
                let what = format!("{} on {}{unseen}.", opened.agent_id, opened.so_type_id);
                let node = self.add(Kind::Session, Row { what, ..Row::of(step) }, cause);
                return self.by_session.extend(number.zip(node));
            }
            Event::AttestationLost(lost) => {
                let node = self.add(Kind::Incident, Row::of(step), None);
                return self.by_event.extend(node.map(|node| (lost.incident_id, node)));
            }
            Event::AleProposed(proposed) => proposed.ale,
            event if event.kind().is_ale() => step.payload.record,
            _ => return,
        };
        // The first link of an R-3 flow names its incident here.
        let trigger = ale.get("trigger_event_ref").and_then(|id| id.decode::<Uuid>().ok());
        let Ok(ale) = ale.decode::<AleHeader>() else { return };
        let mut named = [ale.prior_event_id].into_iter().chain(trigger);
        let prior = named.find_map(|id| self.by_event.get(&id).copied());
        let cause = prior.or_else(|| self.session(number?, timelines));
        let node = self.add(Kind::Authority, Row::of(step), cause);
        self.by_event.extend(node.map(|node| (ale.event_id, node)));
    }

    /// A session enters the graph when something follows from it.
    fn session(&mut self, number: u64, timelines: &Timelines) -> Option<usize> {
        if !self.by_session.contains_key(&number) && self.nodes.len() < LISTED {
            let session = timelines.sessions.get(&number)?;
            let what = format!("{} on {}.", session.agent, session.object_type);
            let row =
                Row { entry: session.entry, at: session.opened_at, session: Some(number), what };
            let node = self.add(Kind::Session, row, None)?;
            self.by_session.insert(number, node);
        }
        self.by_session.get(&number).copied()
    }

    fn add(&mut self, kind: Kind, row: Row, cause: Option<usize>) -> Option<usize> {
        let index = self.nodes.len();
        if index >= LISTED {
            self.more += 1;
            return None;
        }
        match cause.and_then(|cause| self.nodes.get_mut(cause)) {
            Some(cause) => cause.effects.push(index),
            None => self.roots.push(index),
        }
        self.nodes.push(Node { kind, row, effects: Vec::new() });
        Some(index)
    }
}
