//! `gec personal-data`.

use anyhow::Result;
use gec_operator::privacy;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use crate::command::request::Signing;
use crate::command::{Report, shown};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let a person read originals for a time
    #[command(after_help = "Example:\n  gec personal-data grant auditor --hours 8")]
    Grant {
        #[arg(value_name = "PRINCIPAL")]
        reader: Name,
        /// At most 2160, which is 90 days
        #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u64).range(1..=2160))]
        hours: u64,
        #[command(flatten)]
        signing: Signing,
    },
    /// End that right now
    #[command(after_help = "Example:\n  gec personal-data revoke auditor")]
    Revoke {
        #[arg(value_name = "PRINCIPAL")]
        reader: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// Print what the markers of an entry or a session stand for. The reading is logged
    #[command(after_help = "Example:\n  \
        gec personal-data read --sequence 42 --purpose 'Complaint 88' --as auditor")]
    Read {
        /// The entry's place in the log
        #[arg(long, required_unless_present = "session", conflicts_with = "session")]
        sequence: Option<u64>,
        #[arg(long, value_name = "SESSION_ID")]
        session: Option<Uuid>,
        /// Why it is read, for the log
        #[arg(long)]
        purpose: String,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    let grant = |signing: Signing, reader: Name, expiry: Time| {
        let grant = json!({"principal_id": reader, "expiry": expiry.to_string()});
        signing.call(deployment, json!({"grant_personal_data": grant})).map(|_| grant)
    };
    match command {
        Command::Grant { reader, hours, signing } => {
            // The enclave's clock may be behind ours, and it allows 90 days by its own.
            let expiry = gec_os::now().plus_seconds((hours * 3600).min(2160 * 3600 - 300));
            let text = format!("`{reader}` may read personal data until {expiry}.");
            Ok(Report::new(text, grant(signing, reader, expiry)?))
        }
        Command::Revoke { reader, signing } => {
            grant(signing, reader, Time::MIN)?;
            Ok(Report::done(format_args!("`{reader}` may no longer read personal data.")))
        }
        Command::Read { sequence, session, purpose, signing } => {
            let session_id = session.map(|id| id.to_string());
            let asked = json!({"sequence": sequence, "session_id": session_id, "purpose": purpose});
            let entries = privacy::read_originals(
                &deployment.client()?,
                &signing.caller(deployment)?,
                asked,
            )?;
            let lines: String = entries.iter().map(describe).collect();
            let text = if lines.is_empty() { "No envelope is there." } else { &lines };
            Ok(Report::new(text, json!({"entries": entries})))
        }
    }
}

fn describe(entry: &Value) -> String {
    let items = |list: &'_ Value| list.as_array().cloned().unwrap_or_default();
    let mut text =
        format!("Entry {}, {}\n", shown(&entry["sequence"]), shown(&entry["event_type"]));
    for envelope in items(&entry["envelopes"]) {
        let key = shown(&envelope["key_id"]);
        match envelope["status"].as_str() {
            Some("readable") => {}
            Some("key_destroyed") => text += &format!("  key {key} is destroyed\n"),
            _ => text += &format!("  key {key} is unavailable; see `gec vault status`\n"),
        }
        for original in items(&envelope["originals"]) {
            let [field, kind, value] =
                ["field", "kind", "value"].map(|name| shown(&original[name]));
            text += &format!("  {field}  {kind}  {value}\n");
        }
    }
    text
}
