//! `gec hold`.

use anyhow::Result;
use gec_records::Uuid;
use serde_json::{Value, json};

use crate::command::request::Signing;
use crate::command::{Report, shown};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep a subject's data, or everything, from being erased and from expiring
    #[command(
        after_help = "Examples:\n  gec hold place casey@example.org --reason 'Case 24-117'\n  \
        gec hold place --everything --reason 'Inquiry 7'"
    )]
    Place {
        /// A subject as for `gec erase`, or - for standard input
        #[arg(required_unless_present = "everything")]
        subject: Option<String>,
        /// Hold every record and every subject
        #[arg(long, conflicts_with = "subject")]
        everything: bool,
        /// It is logged, and shown to whoever the hold blocks
        #[arg(long)]
        reason: String,
        #[command(flatten)]
        signing: Signing,
    },
    /// End a hold
    #[command(after_help = "Example:\n  gec hold release HOLD_ID --reason 'Case closed'")]
    Release {
        hold_id: Uuid,
        #[arg(long)]
        reason: String,
        #[command(flatten)]
        signing: Signing,
    },
    /// List the holds in force. Their subjects are not in the log, and are not shown
    #[command(after_help = "Example:\n  gec hold list")]
    List {
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Place { subject, reason, signing, .. } => {
            let hold =
                json!({"subject": subject.map(super::subject).transpose()?, "reason": reason});
            let on = match &hold["subject"] {
                serde_json::Value::Null => "everything".into(),
                subject => format!(
                    "`{}`.\nCheck the spelling: the log keeps no name, so `gec hold list` cannot show it",
                    shown(subject)
                ),
            };
            let id = &signing.call(deployment, json!({"place_legal_hold": hold}))?["id"];
            Ok(Report::new(
                format_args!("Placed hold {} on {on}.", shown(id)),
                json!({"hold_id": id}),
            ))
        }
        Command::Release { hold_id, reason, signing } => {
            let hold = json!({"hold_id": hold_id.to_string(), "reason": reason});
            signing.call(deployment, json!({"release_legal_hold": hold}))?;
            Ok(Report::done(format_args!("Released hold {hold_id}.")))
        }
        Command::List { signing } => {
            let holds = &signing.call(deployment, json!({"list_controls": {}}))?["legal_holds"];
            let line = |hold: &Value| {
                let on = if hold["on_everything"] == true { "everything" } else { "a subject " };
                format!("{}  on {on}  {}\n", shown(&hold["hold_id"]), shown(&hold["reason"]))
            };
            let lines: String = holds.as_array().into_iter().flatten().map(line).collect();
            let text = if lines.is_empty() { "No hold is in force." } else { &lines };
            Ok(Report::new(text, json!({"legal_holds": holds})))
        }
    }
}
