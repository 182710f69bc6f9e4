//! Rules that remember, sanctions, and the commands that make a policy safe to change.

mod drafts;
mod lender;
mod sanctions;

use std::time::{Duration, Instant};

use gec_client::{Agent, Ending, Session, Task};
use gec_records::event::session::CedarOutcome;
use serde_json::Value;

use crate::mcp::office::{Office, repository};
use crate::site::text;

fn by() -> Instant {
    Instant::now() + Duration::from_secs(240)
}

fn example(name: &str) -> String {
    text(&repository("examples/lender").join(name)).to_owned()
}

impl Office {
    /// Returns its path.
    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.site.scratch(name), content).unwrap();
        text(&self.site.scratch(name)).to_owned()
    }

    fn set_policy(&self, policies: &str) {
        self.site.run(&["policy", "set", "--strict", &self.write("new.cedar", policies)]);
    }

    /// A new task of `bot`.
    fn task(&self, user: Option<&str>) -> Session {
        let (agent, task) =
            (Agent::load(&self.credentials()).unwrap(), Task::new(user.map(str::to_owned)));
        Session::open_for(agent, &task, Duration::from_secs(3600), by()).unwrap()
    }
}

/// Does what is permitted. Returns `PERMIT`, or the rule that stopped it.
#[track_caller]
fn attempt(session: &mut Session, tool: &str, arguments: Value) -> String {
    let decided =
        session.declare(format!("tool:{tool}").parse().unwrap(), &arguments, by()).unwrap();
    if decided.decision != CedarOutcome::Permit {
        return decided.policy_reference.0.unwrap().to_string();
    }
    session.record(Ending::Done, by()).unwrap();
    "PERMIT".into()
}
