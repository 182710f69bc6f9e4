//! Each control of ACGP-5, judged from the facts of a deployment, with the clauses it bears on.

use std::fmt::{self, Display};
use std::path::PathBuf;

use gec_audit::Disclosure;
use gec_records::Time;
use gec_records::event::EventType;
use serde::Serialize;
use serde_json::{Value, json};

use super::survey::Survey;

const GDPR: &str = "GDPR";
const HIPAA: &str = "HIPAA Security Rule";
const SOC_2: &str = "SOC 2";
const ISO: &str = "ISO/IEC 27001:2022";
const AI_ACT: &str = "EU AI Act";

pub struct Facts {
    pub now: Time,
    /// The enclave's answer to `list_controls`, and the acknowledgement that signs it.
    pub settings: Value,
    pub acknowledgement: Value,
    pub verdict: gec_audit::Verdict,
    pub log: Survey,
    pub vault: gec_vault::Status,
    /// Of the three services.
    pub urls: [String; 3],
    pub is_ready: bool,
    /// None on SQLite.
    pub database_answers: Option<bool>,
    pub clear_key_files: Vec<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Met,
    Partial,
    NotMet,
}

impl Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Met => "met",
            Self::Partial => "partial",
            Self::NotMet => "NOT MET",
        })
    }
}

#[derive(Serialize)]
pub struct Control {
    pub id: &'static str,
    pub section: &'static str,
    pub title: &'static str,
    pub status: Status,
    /// What keeps it from being met.
    pub shortfall: Option<String>,
    evidence: Value,
    #[serde(skip)]
    pub bears_on: Vec<(&'static str, &'static str)>,
}

fn control(
    id: &'static str,
    section: &'static str,
    title: &'static str,
    evidence: Value,
) -> Control {
    Control {
        id,
        section,
        title,
        status: Status::Met,
        shortfall: None,
        evidence,
        bears_on: Vec::new(),
    }
}

impl Control {
    /// Lowers the status to `otherwise`, unless the condition holds.
    fn needs(mut self, holds: bool, otherwise: Status, why: impl Display) -> Self {
        if !holds {
            self.status = self.status.max(otherwise);
            let earlier = self.shortfall.map_or(String::new(), |earlier| earlier + "; ");
            self.shortfall = Some(format!("{earlier}{why}"));
        }
        self
    }

    fn bears_on(self, clauses: &[(&'static str, &'static str)]) -> Self {
        Self { bears_on: clauses.into(), ..self }
    }
}

pub fn assess(facts: &Facts) -> Vec<Control> {
    let mut controls = [access(facts), privacy(facts), keys(facts), records(facts)]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>();
    controls.sort_by_key(|control| control.section);
    controls
}

fn access(facts: &Facts) -> Vec<Control> {
    use Status::*;
    let Facts { settings, log, urls, .. } = facts;
    let without_totp = &settings["administrators_without_totp"];
    let admins =
        json!({"administrators": settings["administrators"], "without_totp": without_totp});
    let watchers = json!({
        "audit_principals": log.audit_principals.len(),
        "alerts": facts.verdict.counts.alerts,
        "periods_with_refusals": log.security_events.count(EventType::RequestsRefused),
    });
    vec![
        // The client that asked speaks no TLS before 1.3, and nor does the host's.
        control("transport", "2.2", "TLS 1.3 between the services", json!({"urls": urls}))
            .needs(
                urls.iter().all(|url| url.starts_with("https://")),
                NotMet,
                "a service is reached without TLS",
            )
            .bears_on(&[
                (GDPR, "Art. 32(1)"),
                (HIPAA, "164.312(e)(1)"),
                (SOC_2, "CC6.7"),
                (ISO, "A.5.14"),
            ]),
        control("monitoring", "2.2", "Alerts have somebody to go to", watchers)
            .needs(!log.audit_principals.is_empty(), NotMet, "no Audit Principal is registered")
            .bears_on(&[
                (HIPAA, "164.308(a)(1)(ii)(D)"),
                (SOC_2, "CC7.2"),
                (ISO, "A.8.16"),
                (AI_ACT, "Art. 12(2)"),
            ]),
        control("mfa", "9.1", "Administrators have a second factor", admins)
            .needs(
                *without_totp == 0,
                NotMet,
                format_args!("{without_totp} have yet to run `gec access enrol`"),
            )
            .bears_on(&[(HIPAA, "164.312(d)"), (SOC_2, "CC6.1"), (ISO, "A.8.5")]),
        control("sign_in", "9.1", "Roles apply, and sign-ins time out", settings["access"].clone())
            .needs(
                settings["access"]["require_sign_in"] == true,
                NotMet,
                "sign-ins are not required",
            )
            .bears_on(&[
                (GDPR, "Art. 32(1)"),
                (HIPAA, "164.312(a)(2)(iii)"),
                (SOC_2, "CC6.3"),
                (ISO, "A.5.15"),
            ]),
    ]
}

fn privacy(facts: &Facts) -> Vec<Control> {
    use Status::*;
    let Facts { settings, log, vault, verdict, .. } = facts;
    let (privacy, clear) = (&settings["privacy"], log.personal_data_in_clear);
    let days = privacy["personal_data_days"].as_u64().unwrap_or(u64::MAX);
    let is_held = settings["legal_holds"].as_array().is_some_and(|holds| !holds.is_empty());
    let is_on_time = vault.oldest_personal_data_days.is_none_or(|age| age <= days);
    let detection = json!({
        "envelopes": verdict.counts.envelopes,
        "entries_with_personal_data_in_clear": clear,
        "first_such_entry": log.first_in_clear,
        "operator_patterns": privacy["patterns"].as_array().map(Vec::len),
    });
    let window = json!({
        "personal_data_days": days,
        "oldest_key": vault.oldest_personal_data_key,
        "readers": settings["readers"],
        "reads": log.security_events.count(EventType::PersonalDataRead),
    });
    let erasures = json!({
        "completed": verdict.counts.erasures,
        "pending": settings["pending_erasures"],
        "keys_destroyed": verdict.counts.keys_destroyed,
    });
    let residency = json!({
        "jurisdictions": settings["jurisdictions"],
        "transfers": privacy["transfers"],
        "untagged_session_entries": log.untagged,
    });
    vec![
        control("detection", "4.2", "Personal data is detected and encrypted", detection)
            .needs(
                clear == 0,
                NotMet,
                format_args!("{clear} entries hold personal data in the clear"),
            )
            .bears_on(&[
                (GDPR, "Art. 5(1)(c)"),
                (GDPR, "Art. 25"),
                (HIPAA, "164.312(a)(2)(iv)"),
                (ISO, "A.8.11"),
            ]),
        control("personal_data_window", "4.2", "Personal data is kept for a limited time", window)
            .needs(
                days <= 90,
                Partial,
                format_args!("the window is {days} days, and the default 90"),
            )
            .needs(
                is_on_time,
                if is_held { Partial } else { NotMet },
                "a key has outlived the window",
            )
            .bears_on(&[(GDPR, "Art. 5(1)(e)"), (SOC_2, "P4.2"), (ISO, "A.5.34")]),
        control("residency", "6.3", "Records are tagged with their jurisdiction", residency)
            .needs(!privacy["jurisdiction"].is_null(), NotMet, "no jurisdiction is set")
            .needs(
                privacy["jurisdiction"].is_null() || log.untagged == 0,
                Partial,
                "earlier entries have no tag",
            )
            .bears_on(&[(GDPR, "Art. 44"), (ISO, "A.5.14")]),
        control("erasure", "8.4", "Erasures are completed, with signed proof", erasures)
            .needs(settings["pending_erasures"] == 0, NotMet, "an erasure is unfinished")
            .needs(
                verdict.warnings.iter().all(|warning| warning.code != Disclosure::ErasureWithheld),
                Partial,
                "an erasure left keys behind; erase again once their hold is released",
            )
            .needs(
                vault.unreadable == 0,
                Partial,
                "some keys cannot be searched without their master key",
            )
            .bears_on(&[(GDPR, "Art. 17"), (SOC_2, "P4.3"), (ISO, "A.8.10")]),
    ]
}

fn keys(facts: &Facts) -> Vec<Control> {
    use Status::*;
    let Facts { settings, log, vault, clear_key_files, .. } = facts;
    let since = settings["signing_key_since"].as_str().and_then(|time| time.parse().ok());
    let signing_days = facts.now.seconds_since(since.unwrap_or(Time::MIN)) / 86_400;
    let is_rotated = [&vault.master, &vault.index].into_iter().flatten().all(|key| !key.is_overdue);
    let stored =
        json!({"records": log.by_classification, "unencrypted_key_files": clear_key_files});
    let rotation = json!({
        "master": vault.master,
        "index": vault.index,
        "archived_masters": vault.archived_masters,
        "signing_key_days": signing_days,
        "operations_logged": log.security_events.count(EventType::VaultKeyChanged),
        "operations_not_yet_logged": vault.unreported,
    });
    let root = facts.verdict.root_of_trust;
    vec![
        control("encryption_at_rest", "5.1", "What is sensitive or higher is encrypted", stored)
            .needs(log.sensitive_in_clear == 0, NotMet, "a sensitive entry is in the clear")
            .needs(
                clear_key_files.is_empty(),
                Partial,
                format_args!("{} private keys are plain files", clear_key_files.len()),
            )
            .bears_on(&[
                (GDPR, "Art. 32(1)(a)"),
                (HIPAA, "164.312(a)(2)(iv)"),
                (SOC_2, "CC6.1"),
                (ISO, "A.5.12"),
                (ISO, "A.8.24"),
            ]),
        control(
            "key_custody",
            "5.2",
            "Critical keys are held in hardware",
            json!({"master_key": vault.provider, "root_of_trust": root}),
        )
        .needs(vault.provider == "PKCS11" || root.is_hardware(), NotMet, "no key is in hardware")
        .needs(vault.provider == "PKCS11", Partial, "the master key is a file")
        .needs(
            root.is_hardware(),
            Partial,
            format_args!("the signing key's root of trust is `{root}`"),
        )
        .bears_on(&[(SOC_2, "CC6.1"), (ISO, "A.8.24")]),
        control(
            "key_rotation",
            "5.2",
            "Keys are rotated on schedule, and that is logged",
            rotation,
        )
        .needs(is_rotated, NotMet, "a key of the vault is overdue")
        .needs(
            signing_days <= 365,
            NotMet,
            "the signing key is over a year old; run `gec key rotate`",
        )
        .needs(vault.unreported == 0, Partial, "a key operation has yet to reach the log")
        .bears_on(&[(SOC_2, "CC6.1"), (ISO, "A.8.24")]),
    ]
}

fn records(facts: &Facts) -> Vec<Control> {
    use Status::*;
    let Facts { settings, log, verdict, .. } = facts;
    let (late, events) = (log.past_standard_window, &log.security_events);
    let may_be_kept = log.has_had_profiles || settings["legal_holds"] != json!([]);
    let retention = json!({
        "payloads_expired": verdict.counts.payloads_expired,
        "payloads_past_the_standard_window": late,
    });
    let days = settings["sar_retention_days"].as_u64().unwrap_or(0);
    let durability = json!({
        "is_ready": facts.is_ready,
        "database_answers": facts.database_answers,
        "backlog_alerts": events.count(EventType::StorageBacklog),
        "recoveries": events.count(EventType::StorageRecovered),
    });
    let integrity =
        json!({"entries": verdict.counts.entries, "witnessed_at": verdict.witnessed_at});
    vec![
        control("expiry", "6.1", "Records expire, with signed evidence", retention)
            .needs(
                late == 0,
                if may_be_kept { Partial } else { NotMet },
                format_args!("{late} payloads are past the standard profile's windows"),
            )
            .bears_on(&[(GDPR, "Art. 5(1)(e)"), (SOC_2, "C1.2"), (ISO, "A.8.10")]),
        control(
            "minimum_retention",
            "6.2",
            "Sessions are kept for at least a year",
            json!({"days": days}),
        )
        .needs(days >= 365, NotMet, format_args!("`sar_retention_days` is {days}"))
        .bears_on(&[(SOC_2, "C1.1"), (ISO, "A.5.33"), (AI_ACT, "Art. 19(1)")]),
        control("durability", "7", "The journal accepts, and the database keeps up", durability)
            .needs(facts.is_ready, NotMet, "the host is not ready")
            .needs(facts.database_answers != Some(false), NotMet, "the database does not answer")
            .needs(!log.has_backlog, NotMet, "the database has not recovered from its backlog")
            .bears_on(&[
                (GDPR, "Art. 32(1)(b)"),
                (HIPAA, "164.308(a)(7)"),
                (SOC_2, "A1.2"),
                (AI_ACT, "Art. 12(1)"),
            ]),
        control("integrity", "8", "The log verifies from the trust file alone", integrity)
            .needs(verdict.valid, NotMet, "verification failed; see `integrity.findings`")
            .bears_on(&[
                (GDPR, "Art. 5(1)(f)"),
                (HIPAA, "164.312(b)"),
                (HIPAA, "164.312(c)(1)"),
                (SOC_2, "PI1.5"),
                (ISO, "A.8.15"),
                (AI_ACT, "Art. 12(1)"),
                (AI_ACT, "Art. 12(2)"),
            ]),
    ]
}
