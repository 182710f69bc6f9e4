//! `gec escalation`: a human's side of an escalation.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_client::{Caller, Client, Escalation};
use gec_operator::party::Party;
use gec_records::event::escalation::DecisionType;
use gec_records::event::lifecycle::Disposition;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use super::request::{Signing, read_text};
use super::{Report, shown, word};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Show what waits for your decision
    ///
    /// You see each call whole, whatever the log has in place of its personal data. That reading is logged.
    #[command(after_help = "Example:\n  gec escalation list --as reviewer")]
    List(Signing),
    /// Decide an escalation
    #[command(
        after_help = "Example:\n  gec escalation decide HEM_ID approve --as reviewer --rationale 'The invoice matches.'"
    )]
    Decide {
        hem_id: Uuid,
        /// approve, approve-with-constraints, approve-with-legal-basis, approve-with-payment,
        /// redirect, terminate or defer
        #[arg(value_parser = word::<DecisionType>)]
        decision: DecisionType,
        #[arg(long, value_name = "TEXT")]
        rationale: Option<String>,
        #[arg(long, value_name = "NAME", default_value = "JUDGEMENT")]
        rationale_class: Name,
        /// The harm that terminating prevents
        #[arg(long, value_name = "TEXT", requires = "rationale")]
        safety_basis: Option<String>,
        /// Cedar forbid policies
        #[arg(long, value_name = "FILE")]
        constraints: Option<PathBuf>,
        /// How long they bind the agent under its mandate, in every session [default: 3600]
        #[arg(long, value_name = "N", requires = "constraints")]
        constraint_seconds: Option<u64>,
        /// Whether they bind the action that waits, too. You are asked if they would forbid it
        #[arg(long, value_name = "yes|no", requires = "constraints", num_args = 0..=1, default_missing_value = "yes")]
        #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
        bind_waiting: Option<bool>,
        /// JSON with authority_type, authority_ref, jurisdiction, expiry and document_hash
        #[arg(long, value_name = "FILE")]
        legal_basis: Option<PathBuf>,
        #[arg(long, value_name = "TEXT")]
        payment_ref: Option<String>,
        #[arg(long, value_name = "ACTION")]
        redirect_action: Option<Name>,
        #[arg(long, value_name = "N")]
        defer_seconds: Option<u64>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Decide what becomes of a revoked session's partial state (ALE-005)
    #[command(
        after_help = "Example:\n  gec escalation dispose SESSION_ID abandon --as reviewer --rationale 'Nothing was sent.'"
    )]
    Dispose {
        session_id: Uuid,
        /// rollback, complete, abandon or defer
        #[arg(value_parser = word::<Disposition>)]
        disposition: Disposition,
        #[arg(long, value_name = "TEXT")]
        rationale: String,
        /// For rollback
        #[arg(long, value_name = "STATE")]
        to_state: Option<Name>,
        /// For complete
        #[arg(long, value_name = "PRINCIPAL")]
        by_agent: Option<Name>,
        /// For complete
        #[arg(long, value_name = "MANDATE_ID")]
        under_mandate: Option<Uuid>,
        /// For abandon: an action that makes up for what was done, and why
        #[arg(long, num_args = 2, value_names = ["ACTION", "TEXT"])]
        compensate: Vec<String>,
        /// For defer
        #[arg(long, value_name = "TIME")]
        until: Option<Time>,
        #[command(flatten)]
        signing: Signing,
    },
}

/// An approver works from their own directory, or as a principal of the deployment.
fn connect(dir: &Path, signing: &Signing) -> Result<(Client, Caller)> {
    if Party::is_in(dir) {
        let party = Party::open(dir)?;
        return Ok((party.client()?, party.caller()?));
    }
    let deployment = Deployment::open(dir)?;
    Ok((deployment.client()?, signing.caller(&deployment)?))
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    match command {
        Command::List(signing) => list(dir, &signing),
        Command::Decide {
            hem_id,
            decision,
            rationale,
            rationale_class,
            safety_basis,
            constraints,
            constraint_seconds,
            bind_waiting,
            legal_basis,
            payment_ref,
            redirect_action,
            defer_seconds,
            signing,
        } => {
            let read_json = |path: PathBuf| {
                serde_json::from_str::<Value>(&read_text(&path)?)
                    .with_context(|| path.display().to_string())
            };
            let mut decide = json!({
                "hem_id": hem_id.to_string(),
                "decision_type": decision,
                "rationale": rationale.map(|text| json!({
                    "rationale_class": rationale_class,
                    "rationale": text,
                    "safety_basis": safety_basis,
                })),
                "constraints": constraints.as_deref().map(read_text).transpose()?,
                "legal_basis": legal_basis.map(read_json).transpose()?,
                "payment_ref": payment_ref,
                "redirect_action": redirect_action,
                "defer_seconds": defer_seconds,
            });
            // An older image knows neither member.
            constraint_seconds.inspect(|seconds| decide["constraint_seconds"] = json!(seconds));
            bind_waiting.inspect(|binds| decide["bind_waiting"] = json!(binds));
            let (client, human) = connect(dir, &signing)?;
            let outcome = client.decide(&human, decide)?;
            let more =
                approvals(&outcome).map(|count| format!(" It has {count}, and waits for more."));
            let done = format!(
                "Recorded {decision} for escalation {hem_id}.{}",
                more.as_deref().unwrap_or_default()
            );
            Ok(Report::new(&done, json!({"done": done, "approvals": more.map(|_| outcome)})))
        }
        Command::Dispose {
            session_id,
            disposition,
            rationale,
            to_state,
            by_agent,
            under_mandate,
            compensate,
            until,
            signing,
        } => {
            let compensation = compensate.as_chunks().0.iter();
            let compensation =
                compensation.map(|[action, why]| json!({"action": action, "rationale": why}));
            let decide = json!({
                "session_id": session_id.to_string(),
                "disposition": disposition,
                "disposition_rationale": rationale,
                "rollback_target_state": to_state,
                "completion_agent_id": by_agent,
                "completion_mandate_ref": under_mandate.map(|id| id.to_string()),
                "abandon_compensation": compensation.collect::<Vec<_>>(),
                "defer_deadline": until.map(|time| time.to_string()),
            });
            let (client, human) = connect(dir, &signing)?;
            client.dispose(&human, decide)?;
            Ok(Report::done(format_args!("Recorded {disposition} for session {session_id}.")))
        }
    }
}

fn approvals(count: &Value) -> Option<String> {
    Some(format!("{} of {} approvals", count["given"].as_u64()?, count["needed"]))
}

fn list(dir: &Path, signing: &Signing) -> Result<Report> {
    let (client, human) = connect(dir, signing)?;
    let (mut text, mut escalations) = (String::new(), Vec::new());
    for escalation in client.escalations(&human)? {
        let (Escalation { pending, request, .. }, call) =
            (&escalation, client.whole_call(&human, &escalation)?);
        let field = |name: &str| {
            shown(call.as_ref().and_then(|call| call.get(name)).unwrap_or(&request[name]))
        };
        let due = match pending["deadline"] == Time::MAX.to_string() {
            true => "with no deadline".to_owned(),
            false => format!("decide by {}", shown(&pending["deadline"])),
        };
        writeln!(text, "{}  class {}, {due}", field("hem_id"), field("trigger_class"))?;
        let lines = [
            ("why", "detail"),
            ("agent", "agent_id"),
            ("session", "session_id"),
            ("action", "requested_action"),
            ("goal", "goal_summary"),
            ("details", "metadata"),
            ("policy", "policy_reference"),
        ];
        for (label, name) in lines.into_iter().filter(|(_, name)| !request[name].is_null()) {
            writeln!(text, "  {label:8} {}", field(name))?;
        }
        if let Some(count) = approvals(&pending["approvals"]) {
            writeln!(text, "  It has {count}, each by a different person.")?;
        }
        if call.is_none() && request["call_hash"].is_string() {
            writeln!(text, "  What its markers stood for has been erased or lost.")?;
        }
        if pending["partial_state"] == true {
            writeln!(text, "  Decide it with `gec escalation dispose {}`.", field("session_id"))?;
        }
        escalations.push(json!({
            "deadline": pending["deadline"],
            "partial_state": pending["partial_state"],
            "approvals": pending["approvals"],
            "request": request,
            "call": call,
        }));
    }
    Ok(Report::new(
        if text.is_empty() { "Nothing waits for you." } else { &text },
        json!({"escalations": escalations}),
    ))
}
