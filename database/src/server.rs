//! Where a PostgreSQL server is, and how it is trusted.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::DatabaseError;
use gec_transport::tls::{provider, read_certificates};

/// Holds the password, if the URL has none.
pub const PASSWORD_VARIABLE: &str = "GEC_DATABASE_PASSWORD";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A URL that has been read. It is shown without its user or password.
#[derive(Clone)]
pub struct Server {
    pub(super) config: Config,
    pub(super) tls: Arc<ClientConfig>,
}

impl Server {
    /// Whenever TLS is used, the certificate and its name are checked, against `sslrootcert` or
    /// else the public roots. Without `sslmode`, TLS is required unless the server is local.
    pub fn parse(url: &str) -> Result<Self, DatabaseError> {
        let refuse = |why: &dyn fmt::Display| DatabaseError::Url(why.to_string());
        let url = url.trim();
        let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
            return Err(refuse(&"it must start with postgresql://"));
        };
        // The driver ends the password at the first `@`, and we would show the rest as a host.
        let (credentials, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        if rest.contains('@') || credentials.contains(['/', '?']) {
            return Err(refuse(
                &"within a name or password, write @ as %40, / as %2F and ? as %3F",
            ));
        }
        let (place, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (mut mode, mut roots, mut others) = (None, None, Vec::new());
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", "system")) => {}
                Some(("sslrootcert", path)) => {
                    roots = Some(percent_decode_str(path).decode_utf8_lossy())
                }
                _ => others.push(option),
            }
        }
        let mut config: Config = format!("postgresql://{credentials}{place}?{}", others.join("&"))
            .parse()
            .map_err(|error| refuse(&super::session::explain(&error)))?;
        if config.get_hosts().is_empty() {
            return Err(refuse(&"it names no host; for a Unix socket, add ?host=/its/directory"));
        }
        config.ssl_mode(match mode {
            None if is_local(&config) && roots.is_none() => SslMode::Disable,
            Some("disable") => SslMode::Disable,
            Some("prefer") => SslMode::Prefer,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => {
                return Err(refuse(
                    &"`sslmode` must be disable, prefer, require, verify-ca or verify-full",
                ));
            }
        });
        if let (None, Ok(password)) = (config.get_password(), std::env::var(PASSWORD_VARIABLE)) {
            config.password(password);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("gec");
        }

        let mut store = RootCertStore::empty();
        match roots {
            None => store.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
            Some(path) => {
                for root in read_certificates(Path::new(&*path)).map_err(|error| refuse(&error))? {
                    store.add(root).map_err(|error| refuse(&error))?;
                }
            }
        }
        let tls = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| refuse(&error))?;
        Ok(Self { config, tls: Arc::new(tls.with_root_certificates(store).with_no_client_auth()) })
    }

    pub fn url_has_password(url: &str) -> bool {
        let credentials = url.split_once("://").and_then(|(_, rest)| rest.split_once('@'));
        credentials.is_some_and(|(credentials, _)| credentials.contains(':'))
            || url.contains("password=")
    }
}

fn is_local(config: &Config) -> bool {
    config.get_hostaddrs().iter().all(|address| address.is_loopback())
        && config.get_hosts().iter().all(|host| match host {
            Host::Unix(_) => true,
            Host::Tcp(name) => {
                name == "localhost"
                    || name.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
            }
        })
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        let port = self.config.get_ports().first().unwrap_or(&5432);
        write!(f, "the PostgreSQL database `{name}`")?;
        match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) => write!(f, " at {host}:{port}"),
            Some(Host::Unix(directory)) => write!(f, " at {}", directory.display()),
            None => Ok(()),
        }
    }
}
