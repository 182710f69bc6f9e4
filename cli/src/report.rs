//! What a command prints, and how it ends.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use gec_operator::refusal_code;
use gec_records::outcome::Code;
use serde_json::{Value, json};

/// What a command has to say, to a person and to a program.
pub struct Report {
    pub holds: bool,
    pub text: String,
    pub json: Value,
}

impl Report {
    pub fn new(text: impl Display, json: Value) -> Self {
        Self { holds: true, text: text.to_string(), json }
    }

    /// For a command whose result is only that it was done.
    pub fn done(text: impl Display) -> Self {
        let text = text.to_string();
        Self::new(&text, json!({"done": text}))
    }

    pub fn of(holds: bool, report: &(impl Display + serde::Serialize)) -> anyhow::Result<Self> {
        Ok(Self { holds, ..Self::new(report, serde_json::to_value(report)?) })
    }

    pub fn print(&self, json: bool) -> ExitCode {
        let text = if json { self.json.to_string() } else { self.text.trim_end().to_owned() };
        let _reader_may_have_gone = writeln!(std::io::stdout(), "{text}");
        ExitCode::from(u8::from(!self.holds))
    }

    /// A refusal by the GEC or the verifier is status 1. Anything else kept us from asking.
    pub fn failure(error: &anyhow::Error, json: bool) -> ExitCode {
        let code = refusal_code(error);
        let text = gec_verify::explain(error);
        eprintln!("gec: {text}");
        match code.as_deref().and_then(Code::parse) {
            Some(Code::SignInRequired) => eprintln!("Run `gec sign-in`, with the same --as."),
            Some(Code::WaitingActionForbidden) => {
                eprintln!("Add `--bind-waiting yes` or `--bind-waiting no`.")
            }
            Some(Code::Forbidden) if text.contains("a principal of type") => {
                eprintln!("Give --as with the name of a principal who may.");
            }
            _ => {}
        }
        if json {
            let _reader_may_have_gone =
                writeln!(std::io::stdout(), "{}", json!({"error": text, "code": code}));
        }
        ExitCode::from(if code.is_some() { 1 } else { 2 })
    }
}

/// Reads a word of a vocabulary in any case, with hyphens for underscores.
pub fn word<T: std::str::FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    let shouted = text.to_uppercase().replace('-', "_");
    text.parse().or_else(|_| shouted.parse()).map_err(|error: T::Err| error.to_string())
}
