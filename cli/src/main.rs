//! The `gec` command.

mod command;
mod help;
mod junit;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use command::*;
use gec_operator::deployment::Deployment;

/// A Governing Enforcement Component for AI agents.
///
/// Exit status: 0 holds, 1 does not hold or was refused, 2 wrong usage or unreadable input.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The directory of the deployment, or of a party
    #[arg(long, global = true, display_order = 900, env = "GEC_DIR", default_value = "deployment")]
    dir: PathBuf,
    /// Print one JSON object
    #[arg(long, global = true, display_order = 901)]
    json: bool,
    /// The least that is logged to standard error: error, warn or info
    #[arg(long, global = true, display_order = 902, value_name = "LEVEL")]
    log: Option<tracing::Level>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
enum Command {
    /// Run the whole chain in a throwaway deployment, export it and verify it
    #[command(after_help = "Example:\n  gec demo --out demo-out")]
    Demo(demo::Arguments),
    /// Check an export or an Audit Package, offline
    #[command(after_help = "Example:\n  gec verify demo-out --trust demo-out/trust.json")]
    Verify(gec_verify::Arguments),
    /// Be a verifier, witness, transparency service, approver or agent, with keys of your own
    #[command(subcommand)]
    Party(party::Command),
    /// Write your own trust file, from cards and releases
    #[command(subcommand)]
    Trust(trust::Command),
    /// Make a deployment: keys, TLS, configuration, a starter policy and the image
    #[command(after_help = "Example:\n  gec init --dir deployment --platform qemu")]
    Init(init::Arguments),
    /// Run the deployment until it is stopped
    #[command(after_help = "Example:\n  gec up")]
    Up,
    /// Run one service alone
    #[command(after_help = "Example:\n  gec serve verifier")]
    Serve(serve::Arguments),
    /// Show the running GEC's attestation, and whether it can permit anything
    #[command(after_help = "Example:\n  gec status --json")]
    Status,
    /// Write the witnessed log, or part of it, with all that is needed to verify it
    #[command(
        after_help = "Example:\n  gec export --out export\n  gec export --out next --after export"
    )]
    Export(export::Arguments),

    /// Sign and send any operations, given as JSON
    #[command(
        after_help = "Example:\n  echo '{\"create_object\": {\"so_type_id\": \"acme/order/1\"}}' | gec request -"
    )]
    Request(request::Arguments),
    /// Register and remove principals
    #[command(subcommand)]
    Principal(principal::Command),
    /// Sign a root mandate for an agent
    #[command(
        after_help = "Example:\n  gec mandate --agent bot --object ID --type acme/order/1 --action 'order:*'"
    )]
    Mandate(principal::Mandate),
    /// List and decide the escalations that are with you
    #[command(subcommand)]
    Escalation(escalation::Command),
    /// Grants, reports, packages and alert tokens
    #[command(subcommand)]
    Audit(audit::Command),
    /// Restore authority after an attestation failure (ALE-004, 007, 008)
    #[command(after_help = "Example:\n  gec recover")]
    Recover(recover::Arguments),

    /// Check, test, replay or change the Cedar policy, and keep its lists
    #[command(subcommand)]
    Policy(policy::Command),
    /// Move to a new image, or enrol an appliance's firmware
    #[command(subcommand)]
    Image(maintain::Image),
    /// Rotate a key, or declare one compromised
    #[command(subcommand)]
    Key(maintain::Key),
    /// Go on with the same log on a machine with another TPM
    #[command(after_help = "Example:\n  gec replace-machine --reason 'The mainboard failed.'")]
    ReplaceMachine(maintain::Reason),
    /// Go on from the log that is left, after witnessed entries were lost
    #[command(
        after_help = "Example:\n  gec declare-loss --reason 'The disk failed, and the backup is a day old.'"
    )]
    DeclareLoss(maintain::Loss),
    /// List the journal's segments, and move old ones to other storage and back
    #[command(after_help = "Example:\n  gec segments --move-to /mnt/archive --before 2026-01-01")]
    Segments(segments::Arguments),
    /// Copy the deployment, while it serves
    #[command(
        after_help = "Example:\n  gec backup /mnt/backups/tuesday --since /mnt/backups/monday"
    )]
    Backup(backup::Arguments),
    /// Put back from a backup whatever the deployment lacks
    #[command(after_help = "Example:\n  gec restore /mnt/backups/monday")]
    Restore { from: PathBuf },

    /// Read and check one piece of evidence
    #[command(subcommand)]
    Inspect(inspect::Command),
    /// Boot an image with a named fault, and report what the verifier said
    #[command(after_help = "Example:\n  gec fault initramfs stale-nonce --junit results.xml")]
    Fault(fault::Arguments),
    #[command(flatten)]
    Governance(governance::Command),
    #[command(flatten)]
    Privacy(privacy::Command),
    #[command(flatten)]
    Access(access::Command),
    #[command(flatten)]
    Compliance(compliance::Command),
    #[command(flatten)]
    Database(database::Command),
    #[command(flatten)]
    Mcp(mcp::Command),
    #[command(flatten)]
    Console(console::Command),
    #[command(flatten)]
    Bench(bench::Command),
    #[command(flatten)]
    Setup(setup::Command),
}

fn main() -> ExitCode {
    let matches = help::grouped(Arguments::command()).get_matches();
    let Arguments { dir, json, log, command } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let serves = matches!(command, Command::Up | Command::Serve(_));
    let level = log.unwrap_or(if serves { tracing::Level::INFO } else { tracing::Level::WARN });
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .init();

    let open = || Deployment::open(&dir);
    let run = || match command {
        Command::Demo(arguments) => demo::run(arguments),
        Command::Verify(arguments) => verify(&arguments),
        Command::Party(command) => party::run(&dir, command),
        Command::Trust(command) => trust::run(command),
        Command::Init(arguments) => init::run(&dir, arguments),
        Command::Up => serve::up(&open()?),
        Command::Serve(arguments) => serve::run(&dir, arguments),
        Command::Status => request::status(&open()?),
        Command::Export(arguments) => export::run(&open()?, &arguments),
        Command::Request(arguments) => request::run(&open()?, &arguments),
        Command::Principal(command) => principal::run(&open()?, command),
        Command::Mandate(arguments) => principal::mandate(&open()?, &arguments),
        Command::Escalation(command) => escalation::run(&dir, command),
        Command::Audit(command) => audit::run(&open()?, command),
        Command::Recover(arguments) => recover::run(&open()?, &arguments),
        Command::Policy(command) => policy::run(open, command),
        Command::Image(command) => maintain::image(&open()?, command),
        Command::Key(command) => maintain::key(&open()?, command),
        Command::ReplaceMachine(reason) => maintain::replace_machine(&open()?, &reason),
        Command::DeclareLoss(loss) => maintain::declare_loss(&open()?, &loss),
        Command::Segments(arguments) => segments::run(&open()?, &arguments),
        Command::Backup(arguments) => backup::back_up(&open()?, arguments),
        Command::Restore { from } => backup::restore(&dir, &from),
        Command::Inspect(command) => inspect::run(command),
        Command::Fault(arguments) => fault::run(&arguments),
        Command::Governance(command) => governance::run(&open()?, command),
        Command::Privacy(command) => privacy::run(&dir, command),
        Command::Access(command) => access::run(&dir, command),
        Command::Compliance(command) => compliance::run(&dir, command),
        Command::Database(command) => database::run(&dir, command),
        Command::Mcp(command) => mcp::run(&dir, command),
        Command::Console(command) => console::run(&dir, command),
        Command::Bench(command) => bench::run(command),
        Command::Setup(command) => setup::run(&dir, command),
    };
    run().map_or_else(|error| Report::failure(&error, json), |report| report.print(json))
}
