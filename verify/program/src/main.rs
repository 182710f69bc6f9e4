//! `gec verify` as a program of its own, with no network, database or TPM library.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;

/// Check an export or an Audit Package, offline.
///
/// Exit status: 0 holds, 1 does not hold, 2 wrong usage or unreadable input.
#[derive(Parser)]
#[command(name = "gec-verify", version)]
#[command(after_help = "Example:\n  gec-verify export --trust trust.json --report report.html")]
struct Program {
    #[command(flatten)]
    verify: gec_verify::Arguments,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let Program { verify, json } = Program::parse();
    let (status, printed) = match gec_verify::run(&verify) {
        Ok(verdict) => {
            let text = if json { json!(verdict).to_string() } else { verdict.to_string() };
            (u8::from(!verdict.valid), Some(text))
        }
        Err(error) => {
            let text = gec_verify::explain(&error);
            eprintln!("gec-verify: {text}");
            (2, json.then(|| json!({"error": text, "code": null}).to_string()))
        }
    };
    if let Some(text) = printed {
        let _reader_may_have_gone = writeln!(std::io::stdout(), "{}", text.trim_end());
    }
    ExitCode::from(status)
}
