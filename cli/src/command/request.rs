//! `gec request` and `gec status`.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_client::{Caller, Extras};
use gec_os::file;
use gec_records::Name;
use gec_records::json::Json;
use gec_records::request::MAX_REQUEST_BYTES;
use serde_json::{Value, json};

use super::Report;
use gec_operator::deployment::Deployment;

/// Who signs.
#[derive(clap::Args)]
pub struct Signing {
    /// The principal that signs
    #[arg(long = "as", value_name = "PRINCIPAL", default_value = "operator", env = "GEC_AS")]
    pub principal: Name,
    /// Its private key, if that is not in the deployment's keys/
    #[arg(long, value_name = "PEM", env = "GEC_KEY")]
    key: Option<PathBuf>,
}

impl Signing {
    pub fn caller(&self, deployment: &Deployment) -> Result<Caller> {
        deployment.caller(self.principal, self.key.as_deref())
    }

    /// Sends one operation, and returns its result.
    pub fn call(&self, deployment: &Deployment, operation: Value) -> Result<Value> {
        Ok(deployment.client()?.call(&self.caller(deployment)?, operation)?)
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A file with one operation or an array of them, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    signing: Signing,
    /// Print the signed request, for another program to send
    #[arg(long)]
    sign_only: bool,
    /// Whose personal data the operations hold
    #[arg(long, value_name = "NAME")]
    subject: Option<String>,
    /// A field of each operation that is personal, as a JSON Pointer such as /metadata/customer
    #[arg(long = "personal", value_name = "POINTER", requires = "subject")]
    personal_fields: Vec<String>,
}

/// Reads text as people save it, from a file or standard input.
pub fn read_text(path: &Path) -> Result<String> {
    if path != Path::new("-") {
        return Ok(file::read_text(path, 4 * MAX_REQUEST_BYTES as u64)?);
    }
    let mut bytes = Vec::new();
    std::io::stdin().take(4 * MAX_REQUEST_BYTES as u64).read_to_end(&mut bytes)?;
    file::decode_text(&bytes).context("standard input is not UTF-8 or UTF-16 text")
}

pub fn run(deployment: &Deployment, arguments: &Arguments) -> Result<Report> {
    let (text, named) = (read_text(&arguments.file)?, || arguments.file.display().to_string());
    let value: Value = serde_json::from_str(&text).with_context(named)?;
    // The first reader names the line of a mistake; the second refuses what the first would lose.
    Json::parse(text.as_bytes(), &mut Vec::new()).with_context(named)?;
    let operations = value.as_array().cloned().unwrap_or_else(|| vec![value]);
    let caller = arguments.signing.caller(deployment)?;
    let mark = |operation, subject| json!({"operation": operation, "subject": subject, "fields": arguments.personal_fields});
    let marks = (0..operations.len()).filter_map(|n| Some(mark(n, arguments.subject.as_ref()?)));
    let marks: Vec<_> = marks.collect();
    if arguments.sign_only {
        let (sign_in, mut extras) = (deployment.sign_in(caller.id), Extras::default());
        (extras.personal_data, extras.sign_in) = (&marks, sign_in.as_deref());
        let token = caller.sign_with(deployment.instance()?, &operations, &extras)?;
        return Ok(Report::new(&token, json!({"request": token})));
    }
    let answer = deployment.client()?.batch_marked(&caller, &operations, &marks)?;
    let holds = (0..operations.len()).all(|index| answer.result(index).is_ok());
    let mut shown = json!({"results": answer.acknowledgement["results"]});
    if !answer.rows.is_null() {
        shown["rows"] = answer.rows.clone();
    }
    let text = format!("{shown:#}");
    shown["acknowledgement"] = answer.acknowledgement;
    Ok(Report { holds, ..Report::new(text, shown) })
}

pub fn status(deployment: &Deployment) -> Result<Report> {
    let attestation = deployment.client()?.attestation()?;
    let (instance, key_id, label, root, expires_at) = (
        attestation.instance,
        attestation.key_id,
        attestation.label,
        attestation.root_of_trust,
        attestation.expires_at,
    );
    let (is_current, obstacle) = (expires_at > gec_os::now(), deployment.obstacle()?);
    let holds = is_current && obstacle.is_none();
    let tense = if is_current { "expires" } else { "EXPIRED" };
    let ready = match &obstacle {
        Some((code, detail)) => format!("NO ({code}): {detail}"),
        None if holds => "yes".into(),
        None => "NO: by this machine's clock the attestation has expired".into(),
    };
    let text = format!(
        "instance       {instance}\nkey            {key_id}\nlabel          {label}\nroot of trust  {root}\n{tense}        {expires_at}\nready          {ready}"
    );
    let json = json!({
        "gec_instance_id": instance.to_string(),
        "key_id": key_id.to_string(),
        "label": label,
        "root_of_trust": root,
        "expires_at": expires_at.to_string(),
        "ready": holds,
        "obstacle": obstacle.map(|(code, detail)| json!({"code": code, "detail": detail})),
    });
    Ok(Report { holds, ..Report::new(text, json) })
}
