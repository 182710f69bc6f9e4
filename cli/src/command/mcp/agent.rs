//! `gec agent add`: a principal, an object, a mandate, and one file that holds them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use gec_client::{Caller, Client, Error, MandateTerms};
use gec_gateway::{Credentials, TOOL_ACTIONS};
use gec_records::event::registry::Role;
use gec_records::outcome::Code;
use gec_records::{Name, Uuid};
use gec_service::{file, keyfile};
use serde_json::{Value, json};

use crate::command::Report;
use crate::command::request::Signing;
use crate::deployment::{Deployment, TRUST};

const TYPE: &str = "gec/tools/1";
const LIMIT: u64 = 8 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register an agent, and write the credentials that `gec mcp` and the Python client take.
    /// Run it again to renew them
    #[command(after_help = "Example:\n  gec agent add bot --approver alice")]
    Add(Add),
}

#[derive(clap::Args)]
pub struct Add {
    name: Name,
    /// The human who decides its escalations. A new name is registered, with a key in keys/
    #[arg(long, value_name = "PRINCIPAL")]
    approver: Option<Name>,
    /// How long the approver has to decide [default: 3600]
    #[arg(long, value_name = "SECONDS", requires = "approver")]
    #[arg(value_parser = value_parser!(u64).range(1..=30 * 86_400))]
    approval_timeout: Option<u64>,
    /// How long the mandate lasts
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=366))]
    days: u64,
    /// Where to write the credentials [default: NAME.credentials.json]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    signing: Signing,
}

struct Registrar<'a> {
    deployment: &'a Deployment,
    client: Client,
    operator: Caller,
}

pub fn add(deployment: &Deployment, asked: &Add) -> Result<Report> {
    let name = asked.name;
    ensure!(asked.approver != Some(name), "an agent cannot be its own approver");
    let default = || format!("{}.credentials.json", name.as_str().replace('/', "%2F")).into();
    let out = std::path::absolute(asked.out.clone().unwrap_or_else(default))?;
    let (client, operator) = (deployment.client()?, asked.signing.caller(deployment)?);
    let (registrar, instance) =
        (Registrar { deployment, client, operator }, deployment.instance()?);
    let earlier = earlier(&out, name, &instance.to_string())?;

    let agent = registrar.agent(name)?;
    let so_type_id = match (&earlier, asked.approver) {
        (Some(earlier), None) => earlier.object_type.parse()?,
        (_, approver) => registrar.object_type(approver, asked.approval_timeout.unwrap_or(3600))?,
    };
    let so_id: Uuid = match earlier.as_ref().filter(|it| it.object_type == so_type_id.as_str()) {
        Some(earlier) => earlier.object.parse()?,
        None => {
            let created = registrar.call(json!({"create_object": {"so_type_id": so_type_id}}))?;
            created["id"].as_str().unwrap_or_default().parse()?
        }
    };
    let seconds = asked.days * 86_400;
    let terms = MandateTerms {
        agent_id: name,
        agent_key: agent.public_key(),
        so_id,
        so_type_id,
        actions: &[TOOL_ACTIONS],
        mission_ref: None,
        seconds,
    };
    let credentials = Credentials {
        version: Credentials::VERSION,
        agent: name.to_string(),
        url: deployment.config.host.url.clone(),
        ca: Some(file::read_text(deployment.ca(), LIMIT)?),
        trust: serde_json::from_str(&file::read_text(deployment.path(TRUST), LIMIT)?)?,
        key: file::read_text(deployment.key_path(name), LIMIT)?,
        object: so_id.to_string(),
        object_type: so_type_id.to_string(),
        mandate: registrar.operator.mandate(instance, &terms),
    };
    credentials.write(&out)?;

    let (renewed, path) = (earlier.is_some(), out.display());
    let expires_at = gec_service::now().plus_seconds(seconds);
    let approver = approver_of(so_type_id.as_str());
    let escalations = approver.map_or(
        "It has no approver, so a call that needs a human is refused; give one with --approver."
            .into(),
        |human| format!("Its escalations wait in `gec escalation list --as {human}`."),
    );
    let before = earlier.as_ref().and_then(|earlier| approver_of(&earlier.object_type));
    let replaced = before.filter(|before| Some(*before) != approver);
    let replaced =
        replaced.map_or(String::new(), |before| format!(" They no longer go to `{before}`."));
    let text = format!(
        "{} `{name}`, with a mandate until {expires_at}.\n{escalations}{replaced}\n\
         Its credentials, with its private key, are in {path}.\n\
         MCP:     gec mcp --credentials {path} -- SERVER_COMMAND\n\
         Python:  gec.Agent({out:?})",
        if renewed { "Renewed" } else { "Added" },
    );
    let json = json!({
        "agent": name,
        "credentials": out,
        "object": credentials.object,
        "object_type": so_type_id,
        "approver": approver,
        "expires_at": expires_at.to_string(),
        "renewed": renewed,
    });
    Ok(Report::new(text, json))
}

/// The credentials that are being renewed. No other file is replaced.
fn earlier(out: &Path, name: Name, instance: &str) -> Result<Option<Credentials>> {
    if !out.exists() {
        return Ok(None);
    }
    let kept = || format!("{} exists and is kept; choose another file with --out", out.display());
    let earlier = Credentials::read(out).with_context(kept)?;
    let is_ours =
        earlier.agent == name.as_str() && earlier.trust["gec_instance_ids"][0] == instance;
    ensure!(is_ours, "{}: it is for another agent or deployment", kept());
    Ok(Some(earlier))
}

fn approver_of(so_type_id: &str) -> Option<&str> {
    so_type_id.strip_prefix(TYPE)?.rsplit_once('/')?.0.strip_prefix('/')
}

fn is(error: &Error, code: Code) -> bool {
    error.code() == Some(code.as_str())
}

impl Registrar<'_> {
    fn call(&self, operation: Value) -> Result<Value, Error> {
        self.client.call(&self.operator, operation)
    }

    /// Returns the GEC's refusal if the name is taken.
    fn principal(&self, id: Name, role: Role) -> Result<Option<Error>> {
        let path = self.deployment.key_path(id);
        let is_new = !path.exists();
        let signer = if is_new { keyfile::create(&path) } else { keyfile::load(&path) }?;
        let key = Caller { id, signer }.jwk();
        let principal = json!({"principal_id": id, "principal_type": role, "key": key});
        match self.call(json!({"register_principal": principal})) {
            Err(taken) if is(&taken, Code::Conflict) => {
                // The name has some other key, so this one would only mislead.
                is_new.then(|| std::fs::remove_file(&path)).transpose()?;
                Ok(Some(taken))
            }
            registered => Ok(registered.map(|_| None)?),
        }
    }

    fn agent(&self, name: Name) -> Result<Caller> {
        let Some(taken) = self.principal(name, Role::Agent)? else {
            return self.deployment.caller(name, None);
        };
        // Only an agent that has this key gets as far as having its mandate refused.
        let probe = json!({"open_session": {"mandate": ""}});
        let agent = self.deployment.caller(name, None).ok();
        match agent.as_ref().map(|agent| self.client.call(agent, probe)).zip(agent) {
            Some((Err(error), agent)) if is(&error, Code::MandateInvalid) => Ok(agent),
            Some((Err(error), _))
                if !is(&error, Code::Forbidden) && !is(&error, Code::Unauthenticated) =>
            {
                Err(error.into())
            }
            _ => Err(taken)
                .with_context(|| format!("`{name}` is not an agent whose key is in keys/")),
        }
    }

    /// A type never changes and an instance has few, so agents with one approver share one.
    fn object_type(&self, approver: Option<Name>, seconds: u64) -> Result<Name> {
        let id = approver.map_or(TYPE.into(), |human| format!("{TYPE}/{human}/{seconds}"));
        let id = Name::new(&id).context("the approver's name is too long for a type's id")?;
        approver.map(|human| self.principal(human, Role::Hem)).transpose()?;
        let chain =
            approver.map(|human| json!({"principal_id": human, "timeout_seconds": seconds}));
        let registered = self.call(json!({"register_object_type": {
            "so_type_id": id,
            "state_machine": {
                "states": ["ready"],
                "initial_state": "ready",
                "transitions": [{"from": "ready", "cedar_action": TOOL_ACTIONS, "to": "ready"}],
            },
            "designation_chain": Vec::from_iter(chain),
            // Silence refuses the one call, and leaves the mandate standing.
            "timeout_disposition": "SUSPEND",
        }}));
        match registered {
            // The other conflict, an approver who is an auditor, does not name the type.
            Err(error) if is(&error, Code::Conflict) && error.to_string().contains(id.as_str()) => {
                Ok(id)
            }
            registered => Ok(registered.map(|_| id)?),
        }
    }
}
