//! `gec.toml`.

mod database;

use std::net::SocketAddr;
use std::path::PathBuf;

use gec_attestation::snp::{Product, Tcb};
use serde::Deserialize;

pub const VERSION: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub enum Platform {
    /// A measured VM with a software TPM. Records are labelled L3
    Qemu,
    /// An unattested child process. Records are labelled L2
    Process,
    /// An encrypted VM on an AMD host. It has not run on hardware: read docs/guides/sev-snp.md
    SevSnp,
    /// A disk for a machine with a TPM 2.0, reached over TCP. Read docs/guides/appliance.md
    Appliance,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub version: u32,
    pub platform: Platform,
    pub host: Host,
    pub verifier: Verifier,
    pub transparency: Transparency,
    pub snp: Option<Snp>,
    pub appliance: Option<Appliance>,
    pub database: Option<database::Database>,
    pub joined: Option<Joined>,
    #[serde(default)]
    pub wal: gec_host::Wal,
    #[serde(default)]
    pub vault: gec_vault::Settings,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Joined {
    pub dir: PathBuf,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snp {
    /// By default, Debian 12's.
    pub kernel: Option<PathBuf>,
    pub firmware: PathBuf,
    pub roots: PathBuf,
    pub cid: u32,
    pub product: Product,
    pub minimum_tcb: Tcb,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Appliance {
    /// Where the host reaches it: a name or an address, and perhaps a port.
    pub address: String,
    pub static_address: Option<gec_qemu::appliance::StaticAddress>,
    pub ek_certificates: Option<PathBuf>,
    pub owner_password_file: Option<PathBuf>,
    pub endorsement_password_file: Option<PathBuf>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub listen: SocketAddr,
    pub url: String,
    pub hold_seconds: u64,
    /// How long an enclave may owe an answer while it does no work.
    pub hung_seconds: Option<std::num::NonZeroU64>,
    pub push_ca: Option<PathBuf>,
    pub tpm_device: Option<PathBuf>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Verifier {
    pub embedded: bool,
    pub listen: SocketAddr,
    pub url: String,
    pub ca: Option<PathBuf>,
    pub result_lifetime_seconds: u64,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transparency {
    pub embedded: bool,
    pub listen: SocketAddr,
    pub url: String,
    pub ca: Option<PathBuf>,
}

/// The start of a new deployment's file.
pub fn host_text(platform: Platform, port: u16) -> String {
    let platform = match platform {
        Platform::Qemu => "qemu",
        Platform::Process => "process",
        Platform::SevSnp => "sev-snp",
        Platform::Appliance => "appliance",
    };
    format!(
        r#"version = {VERSION}
platform = "{platform}"

[host]
listen = "127.0.0.1:{port}"
url = "https://127.0.0.1:{port}"
# How long a caller waits for a SAR or the witness before it is told to ask again.
hold_seconds = 10
# An enclave that has owed an answer for this long, and done no work meanwhile, is replaced.
# hung_seconds = 5
# The CA of the receivers that alerts are pushed to, if it is not a public one.
# push_ca = "receivers.pem"
"#
    )
}

/// The rest of it. The services get the two ports after the host's.
pub fn services_text(port: u16, outside_transparency: Option<&str>) -> String {
    let (verifier, transparency) = (port + 1, port + 2);
    let embedded = outside_transparency.is_none();
    let own_url = format!("https://127.0.0.1:{transparency}");
    let url = serde_json::Value::from(outside_transparency.unwrap_or(&own_url));
    let unless_embedded = if embedded { "" } else { "# " };
    format!(
        r#"
[verifier]
# Whether `gec up` starts it. If not, run `gec serve verifier` where `url` points.
embedded = true
listen = "127.0.0.1:{verifier}"
url = "https://127.0.0.1:{verifier}"
ca = "tls/ca.pem"
# Results are renewed halfway. If the verifier is down for the other half, an R-3 recovery begins.
result_lifetime_seconds = 3600

[transparency]
embedded = {embedded}
listen = "127.0.0.1:{transparency}"
url = {url}
{unless_embedded}ca = "tls/ca.pem"
"#
    )
}
