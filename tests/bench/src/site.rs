//! The deployment under test. Each service is a process, so that it can be accounted for.

use std::cell::Cell;
use std::io::{Read, Seek};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client, MandateTerms};
use gec_os::file;
use gec_qemu::Child;
use gec_records::key::{KeyId, Signer};
use gec_records::{Name, name};
use gec_transport::http;
use serde::Serialize;
use serde_json::{Value, json};

use super::usage;
use super::workload::{self, ORDER, Worker};
use gec_operator::deployment::{self, Deployment, HOST, Init, POLICY_TEXT, Platform, TRUST};
use gec_operator::services::Children;
use gec_operator::{export, shown};

const POLL: Duration = Duration::from_millis(2);
/// A guest under software emulation is slow to boot, and to answer a long queue.
const PATIENCE: Duration = Duration::from_secs(300);

pub struct Site {
    pub deployment: Deployment,
    client: Client,
    operator: Caller,
    instance: KeyId,
    principals: Cell<u32>,
    host: Child,
    _services: Children,
}

/// What `gec verify` made of the whole log.
#[derive(Serialize)]
pub struct Verification {
    pub valid: bool,
    pub findings: Value,
    pub counts: Value,
    pub seconds: f64,
    pub entries_per_s: f64,
    pub signed_records_per_s: f64,
    pub peak_mb: f64,
}

pub fn platform_name(platform: Platform) -> &'static str {
    if platform == Platform::Qemu { "qemu" } else { "process" }
}

pub fn make(
    root: &Path,
    platform: Platform,
    database: Option<String>,
    policy: &str,
) -> Result<Deployment> {
    ensure!(deployment::is_free(root), "{} is not empty; give another --keep", root.display());
    let init = Init { database, ..Init::throwaway(platform) };
    let deployment = deployment::init(&root.join("deployment"), &init)?;
    file::write(deployment.path(POLICY_TEXT), policy)?;
    deployment.sign_policy(policy).map(|_| deployment)
}

fn connect(deployment: &Deployment) -> Result<http::Client> {
    Ok(http::Client::with_timeout(&deployment.config.host.url, Some(&deployment.ca()), PATIENCE)?)
}

/// Returns once the enclave is attested and serving.
fn start_host(deployment: &Deployment) -> Result<Child> {
    let mut host = Child::spawn(std::env::current_exe()?, |command| {
        command.args(["serve", HOST, "--log", "error", "--dir"]).arg(&deployment.dir);
        command.stdout(Stdio::null());
    })?;
    let (http, started) = (connect(deployment)?, Instant::now());
    while !http.get("/readyz").is_ok_and(|response| response.is_success()) {
        let is_starting = host.try_wait()?.is_none() && started.elapsed() < PATIENCE;
        ensure!(is_starting, "the host did not come up");
        std::thread::sleep(POLL);
    }
    Ok(host)
}

impl Site {
    pub fn start(deployment: Deployment) -> Result<Self> {
        let (_services, host) = (Children::start(&deployment)?, start_host(&deployment)?);
        let (client, operator) = (deployment.client()?, deployment.operator()?);
        let instance = client.attestation()?.instance;
        let site =
            Self { deployment, client, operator, instance, principals: 0.into(), host, _services };
        let rationale = json!({"register_rationale": {
            "prd_id": "large-amounts",
            "policy_id": "large-amounts-need-a-human",
            "rationale": "A large payment is hard to get back, so a person checks it first.",
            "review_date": gec_os::now().plus_seconds(365 * 86_400).to_string(),
        }});
        let prohibition = json!({"register_prohibition": {
            "prohibition_id": "no-pressure-on-customers",
            "tier": 0,
            "prohibition_class": "MANIPULATION",
            "action_pattern": "order:pressure*",
            "authority_ref": "Regulation (EU) 2024/1689, Article 5(1)(a)",
        }});
        let reviewer = registration(&new_caller(name!("reviewer")), "HEM");
        site.administer(&[reviewer, workload::object_type(), rationale, prohibition])?;
        Ok(site)
    }

    fn administer(&self, operations: &[Value]) -> Result<Vec<Value>> {
        let answer = self.client.batch(&self.operator, operations)?;
        (0..operations.len()).map(|index| Ok(answer.result(index)?.clone())).collect()
    }

    /// New agents that each have `orders` of their own, or with none, new sources.
    pub fn workers(&self, count: usize, orders: usize) -> Result<Vec<Worker>> {
        (0..count).map(|_| self.worker(orders)).collect()
    }

    pub fn worker(&self, orders: usize) -> Result<Worker> {
        self.principals.update(|count| count + 1);
        let caller = new_caller(format!("caller-{}", self.principals.get()).parse()?);
        let role = if orders == 0 { "EVENT_SOURCE" } else { "AGENT" };
        let mut operations = vec![json!({"create_object": {"so_type_id": ORDER}}); orders];
        operations.push(registration(&caller, role));
        let mandate = |order: &Value| {
            let terms = MandateTerms {
                agent_id: caller.id,
                agent_key: caller.public_key(),
                so_id: shown(&order["id"]).parse()?,
                so_type_id: ORDER,
                actions: &[name!("order:*"), name!("tally:*")],
                mission_ref: None,
                seconds: 86_400,
            };
            Ok(self.operator.mandate(self.instance, &terms))
        };
        let created = self.administer(&operations)?;
        let mandates = created[..orders].iter().map(mandate).collect::<Result<_>>()?;
        self.acting_as(caller, mandates)
    }

    /// A new external auditor, who may see every session.
    pub fn auditor(&self) -> Result<Caller> {
        self.principals.update(|count| count + 1);
        let auditor = new_caller(format!("auditor-{}", self.principals.get()).parse()?);
        let expiry = gec_os::now().plus_seconds(86_400).to_string();
        let grant = json!({"auditor_id": auditor.id, "scope": {}, "expiry": expiry});
        let role = gec_records::event::registry::Role::ExternalAuditor.as_str();
        self.administer(&[registration(&auditor, role), json!({"grant_audit_access": grant})])?;
        Ok(auditor)
    }

    pub fn as_operator(&self) -> Result<Worker> {
        self.acting_as(self.operator.clone(), Vec::new())
    }

    /// Each has a connection of its own, and has checked the attestation before any clock starts.
    fn acting_as(&self, caller: Caller, mandates: Vec<String>) -> Result<Worker> {
        let http = connect(&self.deployment)?;
        let mut client = self.deployment.with_trust(|trust| Client::over(http, trust))?;
        client.patience = PATIENCE;
        Worker::new(client, caller, mandates)
    }

    /// The size of the log.
    pub fn entries(&self) -> Result<u64> {
        let answer = self.client.batch(&self.operator, &[json!({"list_recoveries": {}})])?;
        Ok(answer.acknowledgement["sequence"].as_u64().context("no sequence")? + 1)
    }

    fn stop_host(&mut self) -> Result<()> {
        let status = self.host.terminate(PATIENCE)?;
        ensure!(status.success(), "the host ended with {status}");
        Ok(())
    }

    /// Stops the host and its enclave, and returns how long they took to serve again.
    pub fn restart(&mut self) -> Result<Duration> {
        self.stop_host()?;
        let started = Instant::now();
        self.host = start_host(&self.deployment)?;
        let elapsed = started.elapsed();
        self.client = self.deployment.client()?;
        Ok(elapsed)
    }

    /// Stops everything, exports the log to `out`, and verifies all that was acknowledged.
    pub fn finish(mut self, out: &Path) -> Result<Verification> {
        let acknowledged = self.entries()?;
        self.stop_host()?;
        let deployment = self.deployment.clone();
        drop(self);
        export::write(&deployment, out)?;
        let mut verification = verify(out, &deployment.path(TRUST))?;
        let exported = verification.counts["entries"].as_u64().unwrap_or_default();
        if exported < acknowledged {
            super::say(format_args!(
                "{acknowledged} entries were acknowledged, {exported} exported"
            ));
            verification.valid = false;
        }
        Ok(verification)
    }
}

fn new_caller(id: Name) -> Caller {
    Caller { id, signer: Signer::from_seed(&gec_os::random()) }
}

fn registration(caller: &Caller, role: &str) -> Value {
    json!({"register_principal": {
        "principal_id": caller.id, "principal_type": role, "key": caller.jwk(),
    }})
}

fn verify(export: &Path, trust: &Path) -> Result<Verification> {
    let (mut output, started) = (tempfile::tempfile()?, Instant::now());
    let stdout = output.try_clone()?;
    let mut child = Child::spawn(std::env::current_exe()?, |command| {
        command.args(["verify", "--json", "--trust"]).args([trust, export]).stdout(stdout);
    })?;
    let mut peak_mb = 0.0;
    let status = loop {
        peak_mb = usage::peak_mb(child.id()).unwrap_or_default().max(peak_mb);
        match child.try_wait()? {
            Some(status) => break status,
            None => std::thread::sleep(POLL * 5),
        }
    };
    let (seconds, mut text) = (started.elapsed().as_secs_f64(), String::new());
    output.rewind().and_then(|()| output.read_to_string(&mut text))?;
    let mut verdict: Value = serde_json::from_str(&text)
        .with_context(|| format!("`gec verify` ended with {status}, and no verdict"))?;
    let rate = |count: &str| verdict["counts"][count].as_f64().unwrap_or_default() / seconds;
    Ok(Verification {
        valid: status.success() && verdict["valid"] == true,
        entries_per_s: rate("entries"),
        signed_records_per_s: rate("signatures"),
        findings: verdict["findings"].take(),
        counts: verdict["counts"].take(),
        seconds,
        peak_mb,
    })
}
