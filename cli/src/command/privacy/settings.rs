//! `gec privacy`.

use anyhow::{Result, ensure};
use gec_records::Name;
use gec_records::event::privacy::Treatment;
use gec_records::retention::Profile;
use serde_json::{Value, json};

use crate::command::request::Signing;
use crate::command::{Report, shown, word};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the settings in force
    #[command(after_help = "Example:\n  gec privacy show")]
    Show {
        #[command(flatten)]
        signing: Signing,
    },
    /// Change settings. What is not given stays as it is
    #[command(after_help = "Example:\n  \
        gec privacy set --days 30 --pattern 'BADGE=B-[0-9]{6}' --jurisdiction EU --transfer EU=UK")]
    Set {
        #[command(flatten)]
        changes: Changes,
        #[command(flatten)]
        signing: Signing,
    },
    /// Say how a tool's arguments are logged, and whether its results are
    #[command(after_help = "Examples:\n  \
        gec privacy tool tool:send_mail --personal to,body --clear subject --keep-results\n  \
        gec privacy tool '*' --others personal")]
    Tool {
        /// As a policy names it. A final * stands for any ending
        action: Name,
        #[command(flatten)]
        changes: ToolChanges,
        #[command(flatten)]
        signing: Signing,
    },
    /// Change the retention profile of all agents, or of one
    #[command(after_help = "Example:\n  gec privacy profile safety-critical --agent bot")]
    Profile {
        /// standard or safety-critical
        #[arg(value_parser = word::<Profile>)]
        profile: Profile,
        #[arg(long, value_name = "PRINCIPAL")]
        agent: Option<Name>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct Changes {
    /// How long personal data stays readable. It applies to what is stored already
    #[arg(long)]
    days: Option<u64>,
    /// Something more to detect. Together, these replace your earlier patterns
    #[arg(long = "pattern", value_name = "NAME=REGEX", value_parser = pair::<String>)]
    patterns: Vec<(Name, String)>,
    /// Detect only what is built in
    #[arg(long, conflicts_with = "patterns")]
    no_patterns: bool,
    /// What new records are tagged with
    #[arg(long, value_name = "TAG")]
    jurisdiction: Option<Name>,
    /// Where records may go. Together, these replace the earlier transfers
    #[arg(long = "transfer", value_name = "FROM=TO", value_parser = pair::<Name>)]
    transfers: Vec<(Name, Name)>,
    /// Let no record leave its jurisdiction
    #[arg(long, conflicts_with = "transfers")]
    no_transfers: bool,
}

/// What is not given stays as it is.
#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct ToolChanges {
    /// Log these as they are, but for anything that has the form of a credential
    #[arg(long, value_name = "ARGUMENT", value_delimiter = ',')]
    clear: Vec<Name>,
    /// Log these whole in an envelope
    #[arg(long, value_name = "ARGUMENT", value_delimiter = ',')]
    personal: Vec<Name>,
    /// Log only a salted hash of these. An approver does not see them
    #[arg(long, value_name = "ARGUMENT", value_delimiter = ',')]
    hashed: Vec<Name>,
    /// Log nothing of these. An approver does not see them
    #[arg(long, value_name = "ARGUMENT", value_delimiter = ',')]
    dropped: Vec<Name>,
    /// For every other argument that no rule reads: personal, hashed or dropped
    #[arg(long, value_name = "TREATMENT", value_parser = word::<Treatment>)]
    others: Option<Treatment>,
    /// Log each result in an envelope
    #[arg(long)]
    keep_results: bool,
    /// First remove all that was set for this action
    #[arg(long)]
    reset: bool,
}

impl ToolChanges {
    /// The members of `configure_privacy`, given the settings in force.
    fn applied(&self, action: Name, privacy: &Value) -> Result<Value> {
        let named = [
            (&self.clear, Treatment::Clear),
            (&self.personal, Treatment::Personal),
            (&self.hashed, Treatment::Hashed),
            (&self.dropped, Treatment::Dropped),
        ];
        let named =
            named.into_iter().flat_map(|(all, how)| all.iter().map(move |it| (it.as_str(), how)));
        let new: Vec<_> = named.chain(self.others.map(|how| ("*", how))).collect();
        ensure!(!new.contains(&("*", Treatment::Clear)), "name each argument that is to be clear");
        let in_force = |name: &str| privacy[name].as_array().cloned().unwrap_or_default();
        let (mut arguments, mut results) = (in_force("arguments"), in_force("kept_results"));
        arguments.retain(|old| {
            let is_replaced = self.reset || new.iter().any(|(name, _)| old["argument"] == *name);
            old["action"] != action.as_str() || !is_replaced
        });
        let setting = |(name, how): &(&str, Treatment)| json!({"action": action, "argument": name, "treatment": how});
        arguments.extend(new.iter().map(setting));
        results.retain(|old| old != action.as_str() || !(self.reset || self.keep_results));
        results.extend(self.keep_results.then(|| json!(action)));
        Ok(json!({"arguments": arguments, "kept_results": results}))
    }
}

fn pair<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<(Name, T), String> {
    let (name, value) = text.split_once('=').ok_or("it must have an = in it")?;
    let name = name.parse().map_err(|error| format!("what comes before the = {error}"))?;
    Ok((name, value.parse().map_err(|error| format!("what comes after the = {error}"))?))
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Show { signing } => show(deployment, &signing),
        Command::Set { changes, signing } => {
            let list = |items: Vec<Value>, none: bool| (none || !items.is_empty()).then_some(items);
            let patterns =
                changes.patterns.iter().map(|(name, regex)| json!({"name": name, "regex": regex}));
            let transfers =
                changes.transfers.iter().map(|(from, to)| json!({"from": from, "to": to}));
            let settings = json!({
                "personal_data_days": changes.days,
                "patterns": list(patterns.collect(), changes.no_patterns),
                "jurisdiction": changes.jurisdiction,
                "transfers": list(transfers.collect(), changes.no_transfers),
            });
            signing.call(deployment, json!({"configure_privacy": settings}))?;
            show(deployment, &signing)
        }
        Command::Tool { action, changes, signing } => {
            let controls = signing.call(deployment, json!({"list_controls": {}}))?;
            let settings = changes.applied(action, &controls["privacy"])?;
            signing.call(deployment, json!({"configure_privacy": settings}))?;
            show(deployment, &signing)
        }
        Command::Profile { profile, agent, signing } => {
            signing.call(
                deployment,
                json!({"set_profile": {"agent_id": agent, "profile": profile}}),
            )?;
            let whose = agent.map_or("all agents".into(), |agent| format!("`{agent}`"));
            Ok(Report::done(format_args!("The profile of {whose} is now {profile}.")))
        }
    }
}

fn show(deployment: &Deployment, signing: &Signing) -> Result<Report> {
    let controls = signing.call(deployment, json!({"list_controls": {}}))?;
    let privacy = &controls["privacy"];
    let lines = |list: &Value, line: &dyn Fn(&Value) -> String| {
        let lines: Vec<_> = list.as_array().into_iter().flatten().map(line).collect();
        if lines.is_empty() { "none".into() } else { lines.join(&format!("\n{:24}", "")) }
    };
    let pairs = |list: &Value, [left, right]: [&str; 2]| {
        lines(list, &|item| format!("{}={}", shown(&item[left]), shown(&item[right])))
    };
    let setting = |it: &Value| {
        let treatment = shown(&it["treatment"]).to_lowercase();
        format!("{} {}: {treatment}", shown(&it["action"]), shown(&it["argument"]))
    };
    let jurisdiction = &privacy["jurisdiction"];
    let rows = [
        ("personal data is kept", format!("{} days", privacy["personal_data_days"])),
        ("own patterns", pairs(&privacy["patterns"], ["name", "regex"])),
        ("arguments", lines(&privacy["arguments"], &setting)),
        ("results are kept of", lines(&privacy["kept_results"], &shown)),
        ("jurisdiction", if jurisdiction.is_null() { "none".into() } else { shown(jurisdiction) }),
        ("transfers", pairs(&privacy["transfers"], ["from", "to"])),
        ("profile", shown(&controls["profile"])),
        ("safety-critical agents", shown(&controls["safety_critical_agents"])),
        ("readers", shown(&controls["readers"])),
        ("legal holds", controls["legal_holds"].as_array().map_or(0, Vec::len).to_string()),
        ("pending erasures", shown(&controls["pending_erasures"])),
    ];
    let text: String = rows.iter().map(|(name, value)| format!("{name:24}{value}\n")).collect();
    Ok(Report::new(text, controls))
}
