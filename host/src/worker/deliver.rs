//! Pushes alerts to Audit Principals as Security Event Tokens (RFC 8935).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::Name;
use gec_records::wire::Command;
use gec_transport::http::{Client, Method};

use super::{await_index, retry_at};
use crate::Error;
use crate::serving::Serving;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Pusher {
    /// By principal: when to try again, and how often it has failed.
    waiting: HashMap<String, (Instant, u32)>,
}

impl Pusher {
    /// Each receiver has a thread, so that one that hangs delays the others' alerts by one timeout.
    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        let mut due = serving.read(|store| store.push_receivers())?;
        due.retain(|(id, _)| self.waiting.get(id).is_none_or(|(at, _)| *at <= Instant::now()));
        if due.is_empty() {
            return Ok(());
        }
        let results: Vec<_> = std::thread::scope(|scope| {
            let pushes: Vec<_> = due
                .iter()
                .map(|(id, url)| scope.spawn(|| push(serving, id.parse()?, url)))
                .collect();
            pushes.into_iter().map(|push| push.join().unwrap_or(Err(Error::Stopping))).collect()
        });
        let mut outcome = Ok(());
        for ((id, _), result) in due.into_iter().zip(results) {
            let failures = self.waiting.remove(&id).map_or(0, |(_, failures)| failures);
            if result.is_err() {
                self.waiting.insert(id, (retry_at(failures), failures + 1));
            }
            outcome = outcome.and(result);
        }
        await_index(serving);
        outcome
    }
}

/// An alert that the receiver rejects stays undelivered, and does not hold up those after it.
fn push(serving: &Serving, principal_id: Name, url: &str) -> Result<(), Error> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Stored(format!("the receiver of `{principal_id}`: {cause}"))
    };
    let path_at = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
    let (origin, target) = url.split_at(path_at);
    let client = Client::with_timeout(origin, serving.config.push_ca.as_deref(), TIMEOUT)
        .map_err(|error| failed(&error))?;
    let mut outcome = Ok(());
    for delivery in serving.read(|store| serving.deliverable(store, principal_id, 1000))? {
        let token =
            serving.pipeline.ask(Command::AlertToken { alert: &delivery.alert, principal_id });
        let sent = token.and_then(|token| {
            let request =
                client.request(Method::POST, if target.is_empty() { "/" } else { target });
            request
                .header("accept", "application/json")
                .body("application/secevent+jwt", &token)
                .limit(1 << 16)
                .send()
                .map_err(|error| failed(&error))
        });
        match sent {
            Ok(answer) if answer.is_success() => {
                _ = serving
                    .pipeline
                    .ask(Command::AlertDelivered { alert: &delivery.alert, principal_id })?
            }
            Ok(answer) if answer.status == 400 => {
                outcome = Err(failed(&format_args!("it rejected alert {}", delivery.alert_id)))
            }
            Ok(answer) => return Err(failed(&format_args!("it answered {}", answer.status))),
            Err(refusal @ Error::Enclave { .. }) => {
                lock(&serving.disowned).insert(delivery.alert_id);
                outcome = Err(refusal);
            }
            Err(error) => return Err(error),
        }
    }
    outcome
}
