//! `gec sign-in`, `gec sign-out` and `gec access`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use gec_operator::access;
use gec_records::outcome::Code;
use serde_json::{Value, json};

use super::request::Signing;
use super::{Report, refusal_code, shown};
use gec_operator::deployment::Deployment;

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
            access::sign_out(deployment, signing.principal)?;
            Ok(Report::done(format_args!("`{}` is signed out.", signing.principal)))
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
    let (client, caller) = (deployment.client()?, signing.caller(deployment)?);
    let ask = |code: Option<String>| access::sign_in(deployment, &client, &caller, code.as_deref());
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
    let (name, until) = (signing.principal, shown(&signed_in["expires_at"]));
    Ok(Report::new(format_args!("Signed in as `{name}` until {until}."), signed_in))
}

fn enrol(deployment: &Deployment, signing: &Signing) -> Result<Report> {
    let (client, caller) = (deployment.client()?, signing.caller(deployment)?);
    let secret = access::TotpSecret::random();
    let typed = secret.as_typed();
    let label = caller.id.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    eprintln!("Add this secret to an authenticator on another device:\n\n  {typed}");
    eprintln!("  otpauth://totp/gec:{label}?secret={typed}&issuer=gec\n");
    secret.enrol(&client, &caller, &ask_for_code()?)?;
    Ok(Report::done("Enrolled. Run `gec sign-in` with the next code."))
}
