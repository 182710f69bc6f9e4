//! `gec mcp`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use gec_gateway::{Extras, Listen, Namespace, Options, TlsFiles, Upstream};
use tokio::signal::unix::{SignalKind, signal};

use crate::command::Report;

static STOP: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("access"))]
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
    /// How long a call waits for a human before the client is told to make it again
    /// [default: 30, and no limit for the Python SDK]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(..=366 * 86_400))]
    approval_wait: Option<u64>,
    /// Serve Streamable HTTP at /mcp on this port of loopback, or on ADDRESS:PORT
    #[arg(long, value_name = "PORT", value_parser = address, requires = "access")]
    listen: Option<SocketAddr>,
    /// The bearer token that clients must send. A missing file is made
    #[arg(long, value_name = "FILE", requires = "listen", group = "access")]
    token_file: Option<PathBuf>,
    /// Let every program on this machine act as the agent
    #[arg(long, requires = "listen", group = "access")]
    no_token: bool,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["listen", "tls_key"])]
    tls_certificate: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// The server's Streamable HTTP endpoint, in place of a command
    #[arg(long, value_name = "URL", conflicts_with = "command")]
    server_url: Option<String>,
    /// The bearer token that the server wants
    #[arg(long, value_name = "FILE", requires = "server_url", conflicts_with = "command")]
    server_token_file: Option<PathBuf>,
    /// Trust only these certificates for the server, in PEM
    #[arg(long, value_name = "FILE", requires = "server_url", conflicts_with = "command")]
    server_ca: Option<PathBuf>,
    /// The server's command
    #[arg(last = true, required_unless_present = "server_url", value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = text.parse().map(|port: u16| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or(text.parse()).map_err(|_| "write a port, or an IP address and a port")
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
    extras.approval_wait = arguments.approval_wait.map(Duration::from_secs);
    let tls = arguments.tls_certificate.zip(arguments.tls_key);
    extras.listen = arguments.listen.map(|address| Listen {
        address,
        token_file: arguments.token_file,
        tls: tls.map(|(certificate, key)| TlsFiles { certificate, key }),
    });
    let (token_file, ca) = (arguments.server_token_file, arguments.server_ca);
    extras.upstream = arguments.server_url.map(|url| Upstream { url, token_file, ca });
    Ok(gec_gateway::run_with(options, extras, &STOP)?)
}
