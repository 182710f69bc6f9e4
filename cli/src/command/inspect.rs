//! `gec inspect`.

use std::path::PathBuf;

use anyhow::Result;
use gec_attestation::inspect::{self, QuoteInput, SnpInput};
use gec_records::Time;
use gec_records::scitt::EntryRule;

use super::Report;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay a TCG event log, and print the PCRs of each bank
    #[command(after_help = "Example:\n  gec inspect eventlog binary_bios_measurements")]
    Eventlog { file: PathBuf },
    /// Check a TPM quote
    #[command(
        after_help = "Example:\n  gec inspect quote --ak ak.pem --message quote.msg --signature quote.sig --pcrs quote.pcrs --nonce 6e6f6e6365"
    )]
    Quote {
        /// The attestation key: PEM, DER, a certificate chain or a TPM2B_PUBLIC
        #[arg(long, value_name = "FILE")]
        ak: PathBuf,
        #[arg(long, value_name = "FILE")]
        message: PathBuf,
        #[arg(long, value_name = "FILE")]
        signature: PathBuf,
        #[arg(long, value_name = "FILE")]
        pcrs: PathBuf,
        #[arg(long, value_name = "HEX")]
        nonce: String,
    },
    /// Appraise an SEV-SNP report under the default policy and AMD's pinned roots
    #[command(
        after_help = "Example:\n  gec inspect snp report.bin --certs certs.pem --at 2026-06-01"
    )]
    Snp {
        report: PathBuf,
        /// The VCEK or VLEK, and the ASK or ASVK
        #[arg(long, value_name = "FILE")]
        certs: PathBuf,
        #[arg(long, value_name = "FILE")]
        crl: Option<PathBuf>,
        /// What REPORT_DATA must be
        #[arg(long, value_name = "HEX")]
        report_data: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Print a CoRIM's reference values
    #[command(after_help = "Example:\n  gec inspect corim deployment/image/reference.corim")]
    Corim {
        file: PathBuf,
        /// The public keys that may have signed it
        #[arg(long, value_name = "FILE")]
        signers: Option<PathBuf>,
        #[command(flatten)]
        at: At,
    },
    /// Check a SCITT receipt, or a Transparent Statement
    #[command(
        after_help = "Example:\n  gec inspect receipt receipt.cose --statement statement.cose --key service.pem"
    )]
    Receipt {
        file: PathBuf,
        #[arg(long, value_name = "FILE")]
        statement: Option<PathBuf>,
        /// The service's public key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// What the service logs for a statement
        #[arg(long, value_name = "RULE")]
        entry_rule: Option<EntryRule>,
        /// The service's own record, under the rule service-record
        #[arg(long, value_name = "FILE")]
        service_record: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub struct At {
    /// Judge dates as of this time or day, in place of now
    #[arg(long = "at", value_name = "TIME", value_parser = time_or_day)]
    time: Option<Time>,
}

/// A day stands for its start, in UTC.
pub fn time_or_day(text: &str) -> Result<Time, gec_records::json::DecodeError> {
    text.parse().or_else(|_| format!("{text}T00:00:00Z").parse())
}

impl At {
    fn seconds(&self) -> u64 {
        self.time.unwrap_or_else(gec_os::now).seconds()
    }
}

pub fn run(command: Command) -> Result<Report> {
    let read = |path: PathBuf| gec_os::file::read(path, 64 << 20);
    let read_optional = |path: Option<PathBuf>| path.map(read).transpose();
    match command {
        Command::Eventlog { file } => {
            let found = inspect::eventlog(&read(file)?)?;
            Report::of(found.holds(), &found)
        }
        Command::Quote { ak, message, signature, pcrs, nonce } => {
            let input = QuoteInput {
                ak: &read(ak)?,
                message: &read(message)?,
                signature: &read(signature)?,
                pcrs: &read(pcrs)?,
                nonce_hex: &nonce,
            };
            let found = inspect::quote(input)?;
            Report::of(found.holds(), &found)
        }
        Command::Snp { report, certs, crl, report_data, at } => {
            let found = inspect::snp(SnpInput {
                report: &read(report)?,
                certificates: &read(certs)?,
                crls: read_optional(crl)?.as_deref(),
                report_data_hex: report_data.as_deref(),
                policy: &Default::default(),
                at_unix: at.seconds(),
            })?;
            Report::of(found.holds(), &found)
        }
        Command::Corim { file, signers, at } => {
            let found =
                inspect::corim(&read(file)?, read_optional(signers)?.as_deref(), at.seconds())?;
            Report::of(found.holds(), &found)
        }
        Command::Receipt { file, statement, key, entry_rule, service_record } => {
            let found = gec_transparency::inspect(&gec_transparency::Inspection {
                receipt: &read(file)?,
                statement: read_optional(statement)?.as_deref(),
                key: &read(key)?,
                entry_rule,
                service_record: read_optional(service_record)?.as_deref(),
            })?;
            Report::of(found.valid, &found)
        }
    }
}
