//! `gec sign-in`, `gec sign-out` and `gec access`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use gec_records::outcome::Code;
use gec_records::{Digest, totp};
use gec_service::file;
use serde_json::{Value, json};

use super::request::Signing;
use super::{Report, refusal_code, shown};
use crate::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Sign in, for as long as your role's timeout
    #[command(after_help = "Example:\n  gec sign-in --as operator --code 123456")]
    SignIn {
        /// An administrator's TOTP code. It is asked for if it is needed and not given
        #[arg(long)]
        code: Option<String>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Delete the token of your sign-in
    #[command(after_help = "Example:\n  gec sign-out --as operator")]
    SignOut {
        #[command(flatten)]
        signing: Signing,
    },
    /// TOTP, sign-ins and rate limits
    #[command(subcommand)]
    Access(Access),
}

#[derive(clap::Subcommand)]
pub enum Access {
    /// Make an administrator's TOTP secret. From then on they must sign in
    #[command(after_help = "Example:\n  gec access enrol --as operator")]
    Enrol {
        #[command(flatten)]
        signing: Signing,
    },
    /// Show the settings, or change those that are given
    #[command(after_help = "Example:\n  gec access settings --require-sign-in true")]
    Settings {
        /// Whether every person must sign in
        #[arg(long, value_name = "BOOL")]
        require_sign_in: Option<bool>,
        /// For each principal
        #[arg(long, value_name = "N")]
        requests_per_minute: Option<u64>,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    let deployment = &Deployment::open(dir)?;
    match command {
        Command::SignIn { code, signing } => sign_in(deployment, &signing, code),
        Command::SignOut { signing } => {
            match std::fs::remove_file(deployment.sign_in_path(signing.principal)) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(Report::done(format_args!("`{}` is signed out.", signing.principal))),
            }
        }
        Command::Access(Access::Enrol { signing }) => enrol(deployment, &signing),
        Command::Access(Access::Settings { require_sign_in, requests_per_minute, signing }) => {
            if require_sign_in.is_some() || requests_per_minute.is_some() {
                let changes = json!({
                    "require_sign_in": require_sign_in,
                    "requests_per_minute": requests_per_minute,
                });
                signing.call(deployment, json!({"configure_access": changes}))?;
            }
            Ok(settings(signing.call(deployment, json!({"list_controls": {}}))?))
        }
    }
}

fn settings(controls: Value) -> Report {
    let mut access = controls["access"].clone();
    for count in ["administrators", "administrators_without_totp"] {
        access[count] = controls[count].clone();
    }
    let rows = access.as_object().into_iter().flatten();
    let text: String = rows.map(|(name, value)| format!("{name:<29}{value}\n")).collect();
    Report::new(text, access)
}

/// Apps show a code in two groups, and people type it so.
fn ask_for_code() -> Result<String> {
    eprint!("Code from your authenticator: ");
    std::io::stderr().flush()?;
    let line = std::io::stdin().lines().next().context("no code was given")??;
    Ok(line.chars().filter(char::is_ascii_alphanumeric).collect())
}

fn sign_in(deployment: &Deployment, signing: &Signing, code: Option<String>) -> Result<Report> {
    let token = BASE64URL_NOPAD.encode(&gec_service::random::<32>());
    let token_hash = Digest::of(token.as_bytes()).to_string();
    let ask = |code: Option<String>| {
        let code = code.map(|code| code.replace(' ', ""));
        signing.call(deployment, json!({"sign_in": {"token_hash": token_hash, "code": code}}))
    };
    let signed_in = match ask(code.clone()) {
        Err(error)
            if code.is_none()
                && refusal_code(&error).as_deref() == Some(Code::TotpRequired.as_str())
                && std::io::IsTerminal::is_terminal(&std::io::stdin()) =>
        {
            ask(Some(ask_for_code()?))?
        }
        answer => answer?,
    };
    let path = deployment.sign_in_path(signing.principal);
    path.parent().map_or(Ok(()), file::create_directory)?;
    file::write_secret(path, token)?;
    let (name, until) = (signing.principal, shown(&signed_in["expires_at"]));
    Ok(Report::new(format_args!("Signed in as `{name}` until {until}."), signed_in))
}

/// The secret is shown once and stored nowhere here, or it would be no second factor.
fn enrol(deployment: &Deployment, signing: &Signing) -> Result<Report> {
    let (client, caller) = (deployment.client()?, signing.caller(deployment)?);
    let secret: totp::Secret = gec_service::random();
    let typed = BASE32_NOPAD.encode(&secret);
    let label = caller.id.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    eprintln!("Add this secret to an authenticator on another device:\n\n  {typed}");
    eprintln!("  otpauth://totp/gec:{label}?secret={typed}&issuer=gec\n");
    let enrolment = json!({"secret": BASE64URL_NOPAD.encode(&secret), "code": ask_for_code()?});
    client.call(&caller, json!({"enrol_totp": enrolment}))?;
    Ok(Report::done("Enrolled. Run `gec sign-in` with the next code."))
}
