//! Agents that work when they are asked to, and keep all that they were told.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use gec_client::{Answer, Caller, Client, Error, MandateTerms};
use gec_records::json::Json;
use gec_records::name;
use serde_json::{Value, json};

use super::machine::Machine;
use crate::site::Site;
use crate::work::{Session, Work};

#[derive(Default)]
pub struct Told {
    pub acknowledgements: Vec<Value>,
    /// Each session, with the personal data that was accepted in it.
    pub originals: Vec<(Value, Option<String>)>,
}

#[derive(Default)]
struct Shared {
    /// Without it they finish the request in hand, and wait.
    is_wanted: AtomicBool,
    /// They finish the session in hand, and end.
    is_finishing: AtomicBool,
    is_abandoned: AtomicBool,
    answered: AtomicU64,
    told: Mutex<Told>,
    last_error: Mutex<String>,
}

pub struct Agents {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Option<()>>>,
}

impl Agents {
    pub fn start(site: &Site) -> Self {
        Work::begin(site);
        // Its key is not rotated under the agents' feet, as the first operator's is.
        site.add("clerk", "operator");
        let shared = Arc::<Shared>::default();
        let start = |_| {
            let mut agent = Agent {
                shared: shared.clone(),
                client: site.client(),
                url: site.url("host").into(),
                deployment: site.path(""),
            };
            agent.client.patience = Duration::ZERO;
            let (clerk, bot) = (site.caller("clerk"), site.caller("bot"));
            std::thread::spawn(move || agent.work(&clerk, &bot))
        };
        Self { threads: (0..2).map(start).collect(), shared }
    }

    /// How many requests have been acknowledged.
    pub fn answered(&self) -> u64 {
        assert!(!self.threads.iter().any(JoinHandle::is_finished), "an agent was refused");
        self.shared.answered.load(SeqCst)
    }

    pub fn want(&self, is_wanted: bool) {
        self.shared.is_wanted.store(is_wanted, SeqCst);
    }

    /// Returns once so many more requests have been acknowledged.
    pub fn work(&self, requests: u64, machine: &mut Machine) {
        let before = self.answered();
        self.want(true);
        machine.until("an acknowledgement", |_| self.answered() >= before + requests);
        self.want(false);
    }

    /// Asks them to end, and returns whether they have.
    pub fn finish(&self) -> bool {
        self.shared.is_finishing.store(true, SeqCst);
        self.threads.iter().all(JoinHandle::is_finished)
    }

    pub fn told(mut self) -> Told {
        self.threads.drain(..).for_each(|thread| thread.join().unwrap().unwrap());
        std::mem::take(&mut self.shared.told.lock().unwrap())
    }
}

impl Drop for Agents {
    fn drop(&mut self) {
        self.shared.is_abandoned.store(true, SeqCst);
        if std::thread::panicking() {
            eprintln!("An agent last heard: {}", self.shared.last_error.lock().unwrap());
        }
    }
}

struct Agent {
    shared: Arc<Shared>,
    client: Client,
    url: String,
    deployment: PathBuf,
}

impl Agent {
    /// None if the test has failed meanwhile.
    fn work(&mut self, clerk: &Caller, bot: &Caller) -> Option<()> {
        let instance = self.persist(|client| client.attestation())?.instance;
        while !self.shared.is_finishing.load(SeqCst) {
            let object = self.ask(clerk, &[json!({"create_object": {"so_type_id": "task"}})])?;
            let terms = MandateTerms {
                agent_id: bot.id,
                agent_key: bot.public_key(),
                so_id: object["id"].as_str().unwrap().parse().unwrap(),
                so_type_id: name!("task"),
                actions: &[name!("*")],
                mission_ref: None,
                seconds: 86_400,
            };
            let open = json!({"mandate": clerk.mandate(instance, &terms), "timeout_seconds": 3600});
            let mut session = Session::from(self.ask(bot, &[json!({"open_session": open})])?);

            let [plain, transition] = session.action("work");
            let original = format!("casey{}@example.org", self.shared.answered.load(SeqCst));
            let mut personal = plain.clone();
            personal["submit_intent"]["metadata"] = json!({"note": original});
            let (decided, original) = match self.send(bot, &[personal])?.result(0) {
                // After a failure the vault rests for a while, and only personal data is refused.
                Err(refusal) if refusal.code() == Some("UNAVAILABLE") => {
                    (self.ask(bot, &[plain])?, None)
                }
                decided => (decided.unwrap().clone(), Some(original)),
            };
            assert_eq!(decided["decision"], "PERMIT");
            self.shared.told.lock().unwrap().originals.push((session.id().clone(), original));
            self.ask(bot, &[transition, session.close()])?;
        }
        Some(())
    }

    /// Returns the first result. No operation may be refused.
    fn ask(&mut self, caller: &Caller, operations: &[Value]) -> Option<Value> {
        let answer = self.send(caller, operations)?;
        (0..operations.len()).for_each(|index| _ = answer.result(index).unwrap());
        answer.result(0).ok().cloned()
    }

    /// Sends one request until it is acknowledged.
    fn send(&mut self, caller: &Caller, operations: &[Value]) -> Option<Answer> {
        while !self.shared.is_wanted.load(SeqCst) && !self.shared.is_finishing.load(SeqCst) {
            self.pause()?;
        }
        let request =
            self.persist(|client| caller.sign(client.attestation()?.instance, operations))?;
        let answer = self.persist(|client| client.send_once(&request))?;
        self.shared.told.lock().unwrap().acknowledgements.push(answer.acknowledgement.clone());
        self.shared.answered.fetch_add(1, SeqCst);
        Some(answer)
    }

    fn persist<T>(&mut self, attempt: impl Fn(&Client) -> Result<T, Error>) -> Option<T> {
        loop {
            let error = match attempt(&self.client) {
                Ok(done) => return Some(done),
                Err(error) => error,
            };
            assert!(!matches!(error, Error::Refused { acknowledged: true, .. }), "{error}");
            *self.shared.last_error.lock().unwrap() = error.to_string();
            if let Error::Untrusted(_) = error {
                self.read_trust();
            }
            self.pause()?;
        }
    }

    /// The verifier's key may have been rotated. In a power cut the files are away for a moment.
    fn read_trust(&mut self) -> Option<()> {
        let (text, mut canonical) =
            (std::fs::read(self.deployment.join("trust.json")).ok()?, vec![]);
        let trust = Json::parse(&text, &mut canonical).ok()?.decode().ok()?;
        let ca = self.deployment.join("tls/ca.pem");
        self.client = Client::new(&self.url, Some(&ca), &trust).ok()?;
        self.client.patience = Duration::ZERO;
        Some(())
    }

    fn pause(&self) -> Option<()> {
        std::thread::sleep(Duration::from_millis(60));
        (!self.shared.is_abandoned.load(SeqCst)).then_some(())
    }
}
