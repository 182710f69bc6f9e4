//! Objects and their types, rationales, prohibitions and settings.

use std::path::PathBuf;

use anyhow::Result;
use gec_records::event::prohibition::{DisclosureLevel, Effect};
use gec_records::event::registry::{ConflictResolution, ObjectType};
use gec_records::{Name, Time, Uuid};
use serde_json::json;

use super::{Step, text};
use crate::command::inspect::time_or_day;
use crate::command::request::{Signing, read_text};
use crate::command::{Report, shown, word};
use gec_audit::document::Document;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Register types of object, and create and archive objects
    #[command(subcommand)]
    Object(Object),
    /// Register why a policy exists (a PRD)
    #[command(
        after_help = "Example:\n  gec rationale prd-refunds --policy large-refunds --review-by 2030-01-01 --text 'Fraud is likeliest here.'"
    )]
    Rationale {
        prd_id: Name,
        /// The policy's @id
        #[arg(long, value_name = "ID", required_unless_present = "withdraw")]
        policy: Option<Name>,
        #[arg(long, required_unless_present = "withdraw")]
        text: Option<String>,
        /// After this day or time, it raises an alert
        #[arg(long, value_name = "TIME", value_parser = time_or_day, required_unless_present = "withdraw")]
        review_by: Option<Time>,
        /// End a PRD whose policy is gone
        #[arg(long, conflicts_with_all = ["policy", "text", "review_by"])]
        withdraw: bool,
        #[command(flatten)]
        signing: Signing,
    },
    /// Register, certify, withdraw and clear prohibitions
    #[command(subcommand)]
    Prohibition(Prohibition),
    /// Replace the settings. `gec list settings` shows earlier changes
    // All are asked for: filling any in from the log would be signing the host's word.
    #[command(
        after_help = "Example, with the values that a new deployment has:\n  gec settings --sar-retention-days 366 --reauthorization-threshold 0 --conflict-resolution most-protective"
    )]
    Settings {
        #[arg(long, value_name = "DAYS")]
        sar_retention_days: u64,
        /// Below this score, from 0 to 1, authority is restored only with constraints
        #[arg(long, value_name = "SCORE")]
        reauthorization_threshold: f64,
        /// most-protective, primary-jurisdiction or hem
        #[arg(long, value_name = "RULE", value_parser = word::<ConflictResolution>)]
        conflict_resolution: ConflictResolution,
        #[arg(long, value_name = "NAME")]
        primary_jurisdiction: Option<Name>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Subcommand)]
pub enum Object {
    /// Register a type: its states, and who decides its escalations. It never changes
    #[command(after_help = r#"Example:
  gec object add-type order.json

where order.json holds:
  {"so_type_id": "shop/order/1",
   "state_machine": {"states": ["new", "shipped"], "initial_state": "new",
     "transitions": [{"from": "new", "cedar_action": "order:ship", "to": "shipped"}]},
   "designation_chain": [{"principal_id": "reviewer", "timeout_seconds": 3600}]}"#)]
    AddType {
        /// The type as JSON, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        signing: Signing,
    },
    /// Retire a type whose objects are all archived, to make room for others
    #[command(after_help = "Example:\n  gec object retire-type shop/order/1")]
    RetireType {
        so_type_id: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// Create an object, and print its id
    #[command(after_help = "Example:\n  gec object create shop/order/1")]
    Create {
        so_type_id: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// Archive an object, so that no session can be opened on it
    #[command(after_help = "Example:\n  gec object archive SO_ID")]
    Archive {
        so_id: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Prohibition {
    /// Register a prohibition. One of Tier 0 can never be withdrawn
    #[command(
        after_help = "Example:\n  gec prohibition add no-export --tier 1 --class DATA_EXPORT --action 'export:*' --jurisdiction EU --authority 'GDPR Art. 44'"
    )]
    Add {
        prohibition_id: Name,
        /// 0 is absolute, 1 is a law and waits to be certified, 2 is the operator's own
        #[arg(long, value_parser = clap::value_parser!(u8).range(..=2))]
        tier: u8,
        #[arg(long, value_name = "NAME")]
        class: Name,
        /// A final * stands for any ending
        #[arg(long)]
        action: Name,
        /// The law or rule behind it
        #[arg(long, value_name = "TEXT")]
        authority: String,
        /// forbid, or for Tier 1 require
        #[arg(long, value_parser = word::<Effect>)]
        effect: Option<Effect>,
        /// For Tier 1
        #[arg(long, value_name = "NAME")]
        jurisdiction: Option<Name>,
        /// For Tier 2: only on objects of this type
        #[arg(long = "type", value_name = "SO_TYPE_ID")]
        so_type_id: Option<Name>,
        #[arg(long, value_name = "TIME", value_parser = time_or_day)]
        review_by: Option<Time>,
        /// full, redacted or count-only
        #[arg(long, value_name = "LEVEL", value_parser = word::<DisclosureLevel>)]
        disclosure: Option<DisclosureLevel>,
        #[command(flatten)]
        signing: Signing,
    },
    /// As an Audit Principal, put a Tier 1 prohibition in force
    #[command(after_help = "Example:\n  gec prohibition certify no-export --as auditor")]
    Certify {
        prohibition_id: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// End a Tier 1 or Tier 2 prohibition
    #[command(after_help = "Example:\n  gec prohibition withdraw no-export")]
    Withdraw {
        prohibition_id: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// Grant a clearance, which lifts a Tier 0-B or Tier 1 prohibition for one agent, for a time
    #[command(
        after_help = "Example:\n  gec prohibition clear no-export --id pcr-1 --agent bot --until 2030-01-01 --authority 'Order 17/2029'"
    )]
    Clear {
        prohibition_id: Name,
        /// A name for the clearance
        #[arg(long)]
        id: Name,
        #[arg(long, value_name = "PRINCIPAL")]
        agent: Name,
        #[arg(long, value_name = "TIME", value_parser = time_or_day)]
        until: Time,
        /// Who allowed it
        #[arg(long, value_name = "TEXT")]
        authority: String,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Object(command) => object(deployment, command),
        Command::Prohibition(command) => prohibition(deployment, command),
        Command::Rationale {
            prd_id,
            policy: Some(policy),
            text,
            review_by: Some(review_by),
            signing,
            ..
        } => {
            let prd = json!({
                "prd_id": prd_id,
                "policy_id": policy,
                "rationale": text,
                "review_date": review_by.to_string(),
            });
            Step::new("register_rationale", prd, format!("Registered `{prd_id}` for `{policy}`."))
                .take(deployment, &signing)
        }
        Command::Rationale { prd_id, signing, .. } => Step::new(
            "withdraw_rationale",
            json!({"prd_id": prd_id}),
            format!("Withdrew `{prd_id}`."),
        )
        .take(deployment, &signing),
        Command::Settings {
            sar_retention_days,
            reauthorization_threshold,
            conflict_resolution,
            primary_jurisdiction,
            signing,
        } => {
            let settings = json!({
                "sar_retention_days": sar_retention_days,
                "reauthorization_threshold": reauthorization_threshold,
                "conflict_resolution": conflict_resolution,
                "primary_jurisdiction": primary_jurisdiction,
            });
            Step::new("configure", settings, "Replaced the settings.").take(deployment, &signing)
        }
    }
}

fn object(deployment: &Deployment, command: Object) -> Result<Report> {
    match command {
        Object::AddType { file, signing } => {
            let document = Document::parse(&file, read_text(&file)?)?;
            document.check(|json| json.decode::<ObjectType<'_>>().map(drop))?;
            let kind = document.value()?;
            let done = format!("Registered the type `{}`.", shown(&kind["so_type_id"]));
            Step::new("register_object_type", kind, done).take(deployment, &signing)
        }
        Object::RetireType { so_type_id, signing } => {
            let done = format!("Retired the type `{so_type_id}`.");
            Step::new("retire_object_type", json!({"so_type_id": so_type_id}), done)
                .take(deployment, &signing)
        }
        Object::Create { so_type_id, signing } => {
            let create = json!({"create_object": {"so_type_id": so_type_id}});
            let id = signing.call(deployment, create)?["id"].take();
            Ok(Report::new(shown(&id), json!({"so_id": id})))
        }
        Object::Archive { so_id, signing } => {
            let done = format!("Archived object {so_id}.");
            Step::new("archive_object", json!({"so_id": so_id.to_string()}), done)
                .take(deployment, &signing)
        }
    }
}

fn prohibition(deployment: &Deployment, command: Prohibition) -> Result<Report> {
    let on = |operation, id: Name, done| {
        Step::new(operation, json!({"prohibition_id": id}), format!("`{id}` is {done}."))
    };
    let (step, signing) = match command {
        Prohibition::Add {
            prohibition_id,
            tier,
            class,
            action,
            authority,
            effect,
            jurisdiction,
            so_type_id,
            review_by,
            disclosure,
            signing,
        } => {
            let record = json!({
                "prohibition_id": prohibition_id,
                "tier": tier,
                "prohibition_class": class,
                "action_pattern": action,
                "authority_ref": authority,
                "effect": effect,
                "jurisdiction": jurisdiction,
                "so_type_id": so_type_id,
                "review_date": text(review_by),
                "disclosure_level": disclosure,
            });
            let when = if tier == 1 { " once an Audit Principal certifies it" } else { "" };
            let done = format!("`{prohibition_id}` is in force{when}.");
            (Step::new("register_prohibition", record, done), signing)
        }
        Prohibition::Certify { prohibition_id, signing } => {
            (on("certify_prohibition", prohibition_id, "in force"), signing)
        }
        Prohibition::Withdraw { prohibition_id, signing } => {
            (on("withdraw_prohibition", prohibition_id, "withdrawn"), signing)
        }
        Prohibition::Clear { prohibition_id, id, agent, until, authority, signing } => {
            let clearance = json!({
                "pcr_id": id,
                "prohibition_id": prohibition_id,
                "agent_id": agent,
                "authority_ref": authority,
                "expiry": until.to_string(),
            });
            let done = format!("`{prohibition_id}` is lifted for `{agent}` until {until}.");
            (Step::new("grant_clearance", clearance, done), signing)
        }
    };
    step.take(deployment, &signing)
}
