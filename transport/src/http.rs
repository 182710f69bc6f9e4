//! A blocking HTTP client that talks to one origin and follows no redirect.

use std::io::{self, Read};
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use ureq::http::{self, Uri, header};
pub use ureq::http::{HeaderMap, Method};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::tls::{TlsError, provider, read_certificates};

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
pub const DEFAULT_LIMIT: u64 = 16 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Less than the time for which our servers keep an idle connection.
const IDLE_AGE: Duration = Duration::from_secs(15);
const IDLE_CONNECTIONS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("`{0}` is not a usable URL: write it as https://host:port/path, with no user name")]
    Url(String),
    #[error("{0} is not on loopback, so it must use https")]
    Plaintext(String),
    #[error("{url} is not on the origin of {base}, so it was not requested")]
    OtherOrigin { url: String, base: String },
    #[error(transparent)]
    Authority(#[from] TlsError),
    #[error("cannot form a request for {url}: {cause}")]
    Request { url: String, cause: http::Error },
    #[error("TLS with {url} failed: {cause}; check the CA file and the host name")]
    Tls { url: String, cause: rustls::Error },
    #[error("{url} did not answer in time")]
    Timeout { url: String },
    #[error("no answer from {url}: {cause}; check the address and that the service is running")]
    Transport { url: String, cause: Box<ureq::Error> },
    #[error("the answer from {url} is larger than the limit of {limit} bytes")]
    TooLarge { url: String, limit: u64 },
}

impl HttpError {
    /// Whether the same request may succeed later with nothing changed on this side.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Timeout { .. } | Self::Transport { .. })
    }

    fn from_ureq(url: &str, cause: ureq::Error) -> Self {
        let url = url.to_owned();
        let tls = match &cause {
            ureq::Error::Timeout(_) => return Self::Timeout { url },
            ureq::Error::Rustls(tls) => Some(tls),
            ureq::Error::Io(io) => io.get_ref().and_then(|inner| inner.downcast_ref()),
            _ => None,
        };
        match tls.cloned() {
            Some(cause) => Self::Tls { url, cause },
            None => Self::Transport { url, cause: Box::new(cause) },
        }
    }
}

/// Clones share their connections.
#[derive(Debug, Clone)]
pub struct Client {
    agent: ureq::Agent,
    base: String,
    origin: Origin,
    timeout: Duration,
}

impl Client {
    /// With `ca`, only the certificates in that PEM file are trusted; without, the public roots.
    pub fn new(base_url: &str, ca: Option<&Path>) -> Result<Self, HttpError> {
        Self::with_timeout(base_url, ca, DEFAULT_TIMEOUT)
    }

    /// `timeout` bounds each of sending, waiting for the answer, and reading it.
    pub fn with_timeout(
        base_url: &str,
        ca: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, HttpError> {
        let origin = Origin::of(base_url)?;
        if !origin.is_tls && !origin.is_loopback() {
            return Err(HttpError::Plaintext(base_url.to_owned()));
        }
        let roots = ca.map(read_certificates).transpose()?.map_or(RootCerts::WebPki, |pinned| {
            pinned.iter().map(|der| Certificate::from_der(der).to_owned()).into()
        });
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider());
        // No overall deadline: ureq would start a thread for each request's name lookup.
        let config = ureq::Agent::config_builder()
            .tls_config(tls.root_certs(roots).build())
            .proxy(ureq::Proxy::try_from_env().filter(|_| !origin.is_loopback()))
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(concat!("gec/", env!("CARGO_PKG_VERSION")))
            .max_idle_age(IDLE_AGE)
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .timeout_connect(Some(timeout.min(CONNECT_TIMEOUT)))
            .timeout_send_request(Some(timeout))
            .timeout_send_body(Some(timeout))
            .timeout_recv_response(Some(timeout))
            .timeout_per_read(Some(timeout));
        Ok(Self { agent: config.build().into(), base: base_url.to_owned(), origin, timeout })
    }

    pub fn base_url(&self) -> &str {
        &self.base
    }

    /// The URL of `target`, which is empty for the base itself, a path from `/` to put after the
    /// base, or a whole URL on the same origin.
    pub fn url(&self, target: &str) -> Result<String, HttpError> {
        if target.is_empty() {
            Ok(self.base.clone())
        } else if target.starts_with('/') {
            Ok(format!("{}{target}", self.base.trim_end_matches('/')))
        } else if Origin::of(target)? == self.origin {
            Ok(target.to_owned())
        } else {
            Err(HttpError::OtherOrigin { url: target.to_owned(), base: self.base.clone() })
        }
    }

    pub fn get(&self, target: &str) -> Result<Response, HttpError> {
        self.request(Method::GET, target).send()
    }

    pub fn post(
        &self,
        target: &str,
        content_type: &str,
        body: &[u8],
    ) -> Result<Response, HttpError> {
        self.request(Method::POST, target).body(content_type, body).send()
    }

    /// `target` is as for [`Self::url`].
    pub fn request<'a>(&'a self, method: Method, target: &'a str) -> Request<'a> {
        let head = http::Request::builder().method(method);
        Request { client: self, target, head, body: None, limit: DEFAULT_LIMIT }
    }
}

#[must_use]
pub struct Request<'a> {
    client: &'a Client,
    target: &'a str,
    head: http::request::Builder,
    body: Option<&'a [u8]>,
    limit: u64,
}

impl<'a> Request<'a> {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self { head: self.head.header(name, value), ..self }
    }

    pub fn body(self, content_type: &str, body: &'a [u8]) -> Self {
        Self { body: Some(body), ..self.header(header::CONTENT_TYPE.as_str(), content_type) }
    }

    /// The most that [`Self::send`] reads, in place of [`DEFAULT_LIMIT`].
    pub fn limit(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    /// Returns the answer, whatever its status.
    pub fn send(self) -> Result<Response, HttpError> {
        let limit = self.limit;
        self.stream()?.read_all(limit)
    }

    /// Returns once the head has come. The body may be of any length, as long as it keeps coming.
    pub fn stream(self) -> Result<Response<Stream>, HttpError> {
        let url = self.client.url(self.target)?;
        let (agent, head) = (&self.client.agent, self.head.uri(&url));
        let sent = match self.body {
            Some(body) => head.body(body).map(|request| agent.run(request)),
            None => head.body(()).map(|request| agent.run(request)),
        };
        let answer = sent.map_err(|cause| HttpError::Request { url: url.clone(), cause })?;
        let (head, body) = answer.map_err(|cause| HttpError::from_ureq(&url, cause))?.into_parts();
        let body = Stream { reader: body.into_reader(), url, timeout: self.client.timeout };
        Ok(Response { status: head.status.as_u16(), headers: head.headers, body })
    }
}

#[derive(Debug)]
pub struct Response<Body = Vec<u8>> {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Body,
}

impl<Body> Response<Body> {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// `Retry-After`, given as seconds or as a date. A date that has passed is no wait.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header(header::RETRY_AFTER.as_str())?.trim();
        value.parse().map(Duration::from_secs).ok().or_else(|| {
            let date = httpdate::parse_http_date(value).ok()?;
            Some(date.duration_since(std::time::SystemTime::now()).unwrap_or_default())
        })
    }
}

impl Response<Stream> {
    /// Reads the rest of the body, which may have at most `limit` bytes.
    pub fn read_all(self, limit: u64) -> Result<Response, HttpError> {
        let Stream { mut reader, url, timeout } = self.body;
        let (started, mut body, mut chunk) = (Instant::now(), Vec::new(), [0; 16 * 1024]);
        loop {
            match reader.read(&mut chunk) {
                Ok(0) => return Ok(Response { status: self.status, headers: self.headers, body }),
                Ok(count) => body.extend_from_slice(&chunk[..count]),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(HttpError::from_ureq(&url, cause.into())),
            }
            if body.len() as u64 > limit {
                return Err(HttpError::TooLarge { url, limit });
            }
            if started.elapsed() > timeout {
                return Err(HttpError::Timeout { url });
            }
        }
    }
}

/// A body that is still arriving. One that is cut short ends in an error.
pub struct Stream {
    reader: ureq::BodyReader<'static>,
    url: String,
    timeout: Duration,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Origin {
    is_tls: bool,
    host: String,
    port: u16,
}

impl Origin {
    fn of(url: &str) -> Result<Self, HttpError> {
        let origin = url.parse().ok().and_then(|uri: Uri| {
            let (is_tls, default_port) = match uri.scheme_str()? {
                "https" => (true, 443),
                "http" => (false, 80),
                _ => return None,
            };
            let host = uri.host().filter(|host| !host.is_empty())?;
            let authority = uri.authority()?.as_str();
            if authority.contains('@') {
                return None;
            }
            let port = if authority == host { default_port } else { uri.port_u16()? };
            Some(Self { is_tls, host: host.to_ascii_lowercase(), port })
        });
        origin.ok_or_else(|| HttpError::Url(url.to_owned()))
    }

    fn is_loopback(&self) -> bool {
        let address = self.host.trim_matches(['[', ']']).parse::<IpAddr>();
        self.host == "localhost" || address.is_ok_and(|address| address.is_loopback())
    }
}
