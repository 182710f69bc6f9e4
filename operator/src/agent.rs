//! Adding an agent: a principal, an object, a mandate, and one file that holds them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gec_client::{Caller, Client, Credentials, Error, MandateTerms};
use gec_gateway::{ALL_ACTIONS, MCP_TYPES, TOOL_ACTIONS};
use gec_os::file;
use gec_records::card::PartyRole;
use gec_records::event::registry::Role;
use gec_records::key::PublicKey;
use gec_records::outcome::Code;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use crate::deployment::Deployment;
use crate::party::Card;

/// The types of earlier credentials, which allow only tools.
const TOOL_TYPES: &str = "gec/tools/";
/// After its family, a type's id says who approves: `gec/mcp/1/alice/3600`, or
/// `gec/mcp/2/alice+bob/3600`.
const WITH_ONE: &str = "1";
const WITH_SEVERAL: &str = "2";
const LIMIT: u64 = 8 << 20;

pub struct Add {
    pub name: Name,
    /// The humans who decide its escalations, in the order in which they are asked.
    pub approvers: Vec<Name>,
    /// How long each has.
    pub approval_seconds: u64,
    /// If there are none, its groups stay as they are.
    pub groups: Vec<Name>,
    /// Of the agent and of the approver. No key is made for one that has a card.
    pub cards: Vec<Card>,
    /// How long the mandate lasts.
    pub days: u64,
    /// Where to write the credentials.
    pub out: PathBuf,
}

pub struct Added {
    pub object: Uuid,
    pub object_type: Name,
    pub expires_at: Time,
    /// Whether `out` held earlier credentials of this agent.
    pub renewed: bool,
    /// If not, the agent completes the file with its own.
    pub has_key: bool,
    pub approvers: Vec<String>,
    /// Those that it had before, and has no more.
    pub replaced_approvers: Vec<String>,
}

struct Registrar<'a> {
    deployment: &'a Deployment,
    client: Client,
    operator: Caller,
    cards: &'a [Card],
}

/// Registers an agent, or renews its credentials.
pub fn add(
    deployment: &Deployment,
    client: Client,
    operator: Caller,
    asked: &Add,
) -> Result<Added> {
    let (name, out) = (asked.name, &asked.out);
    ensure!(!asked.approvers.contains(&name), "an agent cannot be its own approver");
    let different: HashSet<_> = asked.approvers.iter().collect();
    ensure!(different.len() == asked.approvers.len(), "an approver is given twice");
    let (registrar, instance) =
        (Registrar { deployment, client, operator, cards: &asked.cards }, deployment.instance()?);
    let earlier = earlier(out, name, &instance.to_string())?;

    let (agent_key, key) = match registrar.by_card(name, PartyRole::Agent, Role::Agent)? {
        Some(card) => (PublicKey::Ed25519(card.key()), String::new()),
        None => (
            registrar.agent(name)?.public_key(),
            file::read_text(deployment.key_path(name), LIMIT)?,
        ),
    };
    if !asked.groups.is_empty() {
        registrar.call(json!({"set_groups": {"agent_id": name, "groups": asked.groups}}))?;
    }
    // Renewal governs nothing new, since the policy may permit none of it.
    let (family, actions) = match &earlier {
        Some(earlier) if !earlier.object_type.starts_with(MCP_TYPES) => {
            (TOOL_TYPES, &[TOOL_ACTIONS][..])
        }
        _ => (MCP_TYPES, &ALL_ACTIONS[..]),
    };
    let so_type_id = match &earlier {
        Some(earlier) if asked.approvers.is_empty() => earlier.object_type.parse()?,
        _ => registrar.object_type(family, actions, &asked.approvers, asked.approval_seconds)?,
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
        agent_key,
        so_id,
        so_type_id,
        actions,
        mission_ref: None,
        seconds,
    };
    let credentials = Credentials {
        version: Credentials::VERSION,
        agent: name.to_string(),
        url: deployment.config.host.url.clone(),
        ca: Some(file::read_text(deployment.ca(), LIMIT)?),
        trust: serde_json::from_str(&deployment.trust_text()?)?,
        key,
        object: so_id.to_string(),
        object_type: so_type_id.to_string(),
        mandate: registrar.operator.mandate(instance, &terms),
    };
    credentials.write(out)?;

    let approvers = approvers_of(so_type_id.as_str());
    let before = earlier.iter().flat_map(|earlier| approvers_of(&earlier.object_type));
    Ok(Added {
        object: so_id,
        object_type: so_type_id,
        expires_at: gec_os::now().plus_seconds(seconds),
        renewed: earlier.is_some(),
        has_key: !credentials.key.is_empty(),
        replaced_approvers: before.filter(|before| !approvers.contains(before)).collect(),
        approvers,
    })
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

fn approvers_of(so_type_id: &str) -> Vec<String> {
    let rest = so_type_id.strip_prefix(MCP_TYPES).or(so_type_id.strip_prefix(TOOL_TYPES));
    let names = |kind| rest?.strip_prefix(kind)?.rsplit_once('/')?.0.strip_prefix('/');
    let several = names(WITH_SEVERAL).into_iter().flat_map(|names| names.split('+'));
    names(WITH_ONE).into_iter().chain(several).map(str::to_owned).collect()
}

fn is(error: &Error, code: Code) -> bool {
    error.code() == Some(code.as_str())
}

impl Registrar<'_> {
    fn call(&self, operation: Value) -> Result<Value, Error> {
        self.client.call(&self.operator, operation)
    }

    /// Registers a name by the card that was given now or accepted before, if there is one.
    fn by_card(&self, name: Name, party: PartyRole, role: Role) -> Result<Option<Card>> {
        let given = self.cards.iter().find(|card| (card.name, card.role) == (name, party));
        let Some(card) = given.cloned().or(self.deployment.card_of(party, name)?) else {
            return Ok(None);
        };
        let registered =
            crate::principal::register(self.deployment, &self.client, &self.operator, &card, role);
        registered.map(|()| Some(card)).with_context(|| {
            format!("cannot register `{name}`; `gec party accept` takes a new key")
        })
    }

    /// Returns the GEC's refusal if the name is taken.
    fn principal(&self, id: Name, role: Role) -> Result<Option<Error>> {
        let path = self.deployment.key_path(id);
        let is_new = !path.exists();
        let key = crate::principal::with_key(self.deployment, id)?.jwk();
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

    /// A type never changes, so agents with the same approvers share one.
    fn object_type(
        &self,
        family: &str,
        actions: &[Name],
        approvers: &[Name],
        seconds: u64,
    ) -> Result<Name> {
        let names: Vec<_> = approvers.iter().map(Name::as_str).collect();
        let id = match names[..] {
            [] => format!("{family}{WITH_ONE}"),
            [human] => format!("{family}{WITH_ONE}/{human}/{seconds}"),
            _ if names.concat().contains('+') => {
                bail!("of several approvers, none may have a + in their name")
            }
            _ => format!("{family}{WITH_SEVERAL}/{}/{seconds}", names.join("+")),
        };
        let id = Name::new(&id).context("the approvers' names are too long for a type's id")?;
        for &human in approvers {
            if self.by_card(human, PartyRole::Approver, Role::Hem)?.is_none() {
                self.principal(human, Role::Hem)?;
            }
        }
        let chain = approvers
            .iter()
            .map(|human| json!({"principal_id": human, "timeout_seconds": seconds}));
        let transitions =
            actions.iter().map(|it| json!({"from": "ready", "cedar_action": it, "to": "ready"}));
        let registered = self.call(json!({"register_object_type": {
            "so_type_id": id,
            "state_machine": {
                "states": ["ready"],
                "initial_state": "ready",
                "transitions": Vec::from_iter(transitions),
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
