//! `gec up` and `gec serve`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use gec_operator::deployment::Deployment;
use gec_operator::party::Party;
use gec_operator::services::{self, Service};
use gec_operator::wait::Latch;
use gec_records::key::KeyId;

use super::Report;

const STOPPED: &str = "Stopped. `gec up` carries on with the same key and log.";

#[derive(clap::Args)]
pub struct Arguments {
    service: Service,
    /// Print a line once it serves, for the process that started it
    #[arg(long, hide = true)]
    announce: bool,
}

/// It is raised at SIGINT or SIGTERM.
fn stop_signal() -> Result<Latch> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let signal = {
        let _inside = runtime.enter();
        gec_transport::server::shutdown_signal()
    };
    let stop = Latch::new()?;
    let raised = stop.clone();
    std::thread::spawn(move || {
        runtime.block_on(signal);
        raised.raise();
    });
    Ok(stop)
}

fn say_serving(deployment: &Deployment, instance: KeyId) {
    let url = &deployment.config.host.url;
    eprintln!("Instance {instance} is serving at {url}. Stop it with Ctrl-C.");
}

pub fn up(deployment: &Deployment) -> Result<Report> {
    services::up(deployment, &stop_signal()?, |instance| say_serving(deployment, instance))?;
    Ok(Report::done(STOPPED))
}

pub fn run(dir: &Path, Arguments { service, announce }: Arguments) -> Result<Report> {
    let ready = || {
        if announce {
            let _reader_may_have_gone = writeln!(std::io::stdout(), "serving");
        }
    };
    if Party::is_in(dir) {
        let party = Party::open(dir)?;
        let (card, role) = (&party.card, party.card.role.as_str());
        ensure!(role == service.name(), "{} has the role `{role}`", dir.display());
        party.serve(&stop_signal()?, || {
            tracing::info!(
                "the {role} `{}` is serving at {}",
                card.name,
                card.url.as_deref().unwrap_or_default()
            );
            ready();
        })?;
    } else {
        let deployment = &Deployment::open(dir)?;
        services::serve(deployment, service, &stop_signal()?, |instance| {
            instance.into_iter().for_each(|instance| say_serving(deployment, instance));
            ready();
        })?;
    }
    Ok(match service {
        Service::Host => Report::done(STOPPED),
        _ => Report::done(format_args!("The {} has stopped.", service.name())),
    })
}
