//! The definitions that the server has given for its tools. The GEC pins the hash of each.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use gec_client::{Agent, Batch, CallError, Error, Session};
use gec_os::lock;
use gec_records::json::{Encode, Json};
use gec_records::outcome::Outcome;
use gec_records::request::{MAX_OPERATIONS, Operation, PinDefinition};
use gec_records::{Digest, Name};

use crate::failure::Failure;
use crate::protocol::action::{Namespace, of_tool};
use crate::protocol::from_server::Definition;
use crate::protocol::headers::Mirror;

/// Of tools, and of definitions that wait to be pinned.
pub const MAX_TOOLS: usize = 4096;

type Pin = (Name, Digest);

#[derive(Default)]
pub struct Tools {
    state: Mutex<State>,
    /// Pins must reach the GEC in order.
    sending: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// By the digest of the tool's name, which may be long.
    known: HashMap<Digest, (Digest, Vec<Mirror>)>,
    unpinned: Vec<Pin>,
    has_overflowed: bool,
    /// The GEC refused a pin, so only calls try again.
    was_refused: bool,
}

/// White space and the order of members are no change, unless RFC 8785 cannot hold the definition.
fn hash(definition: &str) -> Digest {
    let mut canonical = Vec::new();
    let json = Json::parse(definition.as_bytes(), &mut canonical);
    json.map_or_else(|_| Digest::of(definition.as_bytes()), |json| json.digest())
}

impl Tools {
    pub fn add(&self, namespace: Option<&Namespace>, definitions: Vec<Definition>) {
        for Definition { name, text, mirrors } in definitions {
            let Some(action) = of_tool(namespace, &name) else { continue };
            let (name, hash) = (Digest::of(name.as_bytes()), hash(&text));
            let mut state = lock(&self.state);
            let known = state.known.get(&name).map(|(known, _)| *known);
            if known == Some(hash) {
                continue;
            } else if (known.is_none() && state.known.len() == MAX_TOOLS)
                || state.unpinned.len() == MAX_TOOLS
            {
                return state.has_overflowed = true;
            }
            state.known.insert(name, (hash, mirrors));
            state.unpinned.push((action, hash));
        }
    }

    pub fn mirrors(&self, tool: &str) -> Vec<Mirror> {
        let state = lock(&self.state);
        state.known.get(&Digest::of(tool.as_bytes())).map(|it| it.1.clone()).unwrap_or_default()
    }

    /// Before a call, so that a change is in the log ahead of whatever it led a model to do.
    pub fn pin(&self, session: &Session, by: Instant) -> Result<(), Failure> {
        let state = lock(&self.state);
        if state.has_overflowed {
            return Err(Failure::TooManyTools);
        } else if state.unpinned.is_empty() {
            return Ok(());
        }
        drop(state);
        Ok(self.send(|pins| session.pin(pins, by))?)
    }

    /// With no session, so that a change raises its alert even if no call follows.
    pub fn pin_alone<'a>(&self, agent: impl Fn() -> Option<&'a Agent>, by: Instant) {
        let state = lock(&self.state);
        let is_due = !state.unpinned.is_empty() && !state.was_refused;
        drop(state);
        let Some(agent) = is_due.then(agent).flatten() else { return };
        let sent = self.send(|pins| {
            let mut batch = Batch::default();
            for &(action, hash) in pins {
                batch.push(&Operation::PinDefinition(PinDefinition { action, hash }));
            }
            let mut changed = Vec::new();
            for ((action, _), outcome) in pins.iter().zip(agent.send(batch, by)?.outcomes()?) {
                if let Outcome::Pinned(pinned) = outcome? {
                    changed.extend(pinned.previous.0.map(|_| *action));
                }
            }
            Ok(changed)
        });
        lock(&self.state).was_refused = matches!(sent, Err(CallError::Gec(Error::Refused { .. })));
    }

    fn send(&self, pin: impl Fn(&[Pin]) -> Result<Vec<Name>, CallError>) -> Result<(), CallError> {
        let _alone = lock(&self.sending);
        let unpinned = lock(&self.state).unpinned.clone();
        for pins in unpinned.chunks(MAX_OPERATIONS) {
            for action in pin(pins)? {
                tracing::warn!("the definition of {action} has changed, and an alert is raised");
            }
            lock(&self.state).unpinned.drain(..pins.len());
        }
        Ok(())
    }
}
