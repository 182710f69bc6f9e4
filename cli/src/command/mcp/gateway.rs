//! `gec mcp`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use gec_gateway::{Extras, Namespace, Options};
use tokio::signal::unix::{SignalKind, signal};

use crate::command::Report;

static STOP: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct Arguments {
    /// The file that `gec agent add` wrote
    #[arg(long, value_name = "FILE", env = "GEC_CREDENTIALS")]
    credentials: PathBuf,
    /// Name this server's actions tool:NAME:TOOL, to tell them from another's
    #[arg(long, value_name = "NAME")]
    namespace: Option<Namespace>,
    /// How long the GEC has to answer before a call is refused
    #[arg(long, value_name = "SECONDS", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u64).range(1..=240))]
    timeout: u64,
    /// How long a session may be idle, and so how long a tool may run
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    #[arg(value_parser = value_parser!(u64).range(1..=366 * 86_400))]
    session_timeout: u64,
    /// Refuse every call unless the GEC's root of trust is hardware
    #[arg(long)]
    require_hardware: bool,
    /// Append the GEC's acknowledgements to this file, for `gec verify --acknowledgements`
    #[arg(long, value_name = "FILE")]
    acknowledgements: Option<PathBuf>,
    /// The end user for whom this run works. Policies see them as context.end_user
    #[arg(long, value_name = "USER", env = "GEC_ON_BEHALF_OF")]
    on_behalf_of: Option<String>,
    /// The server's command
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// It prints no report, even with `--json`: standard output is the protocol's.
pub fn run(arguments: Arguments) -> ! {
    std::process::exit(match serve(arguments) {
        Ok(ended_well) => i32::from(!ended_well),
        Err(error) => {
            Report::failure(&error, false);
            2
        }
    })
}

fn serve(arguments: Arguments) -> Result<bool> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    for kind in [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()] {
        let mut signals = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            signals.recv().await;
            STOP.store(true, Ordering::SeqCst);
        });
    }
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    let options = Options {
        credentials: arguments.credentials,
        command: arguments.command,
        namespace: arguments.namespace,
        timeout: Duration::from_secs(arguments.timeout),
        session_timeout: Duration::from_secs(arguments.session_timeout),
        require_hardware: arguments.require_hardware,
    };
    let mut extras = Extras::default();
    (extras.acknowledgements, extras.on_behalf_of) =
        (arguments.acknowledgements, arguments.on_behalf_of);
    Ok(gec_gateway::run_with(options, extras, &STOP)?)
}
