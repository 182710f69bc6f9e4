//! A SCRAPI client. It never waits or retries, so that its caller can store each step first.
//!
//! It checks only a receipt's form. Whether the receipt holds is for the enclave to say.

use std::path::Path;
use std::time::Duration;

use gec_records::Digest;
use gec_records::scitt::{EntryRule, Receipt, ReceiptError};
use gec_transport::http::{self, HttpError, Method, Response};
use iri_string::types::{UriAbsoluteStr, UriReferenceStr, UriString};

use crate::problem::{self, Details};
use crate::{COSE, printable};

const MAX_ANSWER: u64 = 1 << 20;
const MAX_ENTRY_ID: usize = 256;
const DEFAULT_WAIT: Duration = Duration::from_secs(1);
const MAX_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Progress {
    Done(Registration),
    /// Store `locator`, wait, and give it to [`Client::poll`]. Submitting again may log the
    /// statement twice. A locator has no origin, so it outlives a change of address.
    Pending {
        locator: String,
        retry_after: Duration,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Registration {
    /// The last segment of the entry's URL. If the service names none, the statement's SHA-256.
    pub entry_id: String,
    pub receipt: Vec<u8>,
    /// Empty unless the rule is [`EntryRule::ServiceRecord`].
    pub service_record: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("the transparency service answered {status} {title}: {detail}")]
    Refused { status: u16, title: String, detail: String, retry_after: Option<Duration> },
    #[error("the transparency service answered {0}, which SCRAPI does not use here: check its URL")]
    Status(u16),
    #[error("the transparency service answered {0} without the `Location` that is needed to go on")]
    NoLocation(u16),
    #[error("`{0}` does not locate an entry")]
    Location(String),
    #[error("the transparency service did not answer with a receipt: {0}")]
    Receipt(ReceiptError),
}

impl ClientError {
    /// Whether the same call may succeed later with nothing changed on this side.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Http(error) => error.is_transient(),
            Self::Refused { status, .. } => matches!(status, 408 | 425 | 429 | 500..),
            _ => false,
        }
    }

    /// How long the service asked its caller to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Refused { retry_after, .. } => *retry_after,
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Client {
    http: http::Client,
    /// Such as `https://host:port`.
    origin: String,
    /// The locator to which statements are sent.
    entries: String,
    rule: EntryRule,
}

impl Client {
    /// A query in `base_url`, such as `?api-version=…`, goes with every submission.
    pub fn new(base_url: &str, ca: Option<&Path>, rule: EntryRule) -> Result<Self, ClientError> {
        let http = http::Client::new(base_url, ca)?;
        let base = UriAbsoluteStr::new(base_url).map_err(|_| HttpError::Url(base_url.into()))?;
        let origin =
            format!("{}://{}", base.scheme_str(), base.authority_str().unwrap_or_default());
        let path = format!("{}/entries", base.path_str().trim_end_matches('/'));
        Ok(Self { http, origin, entries: with_query(&path, base.query_str()), rule })
    }

    pub fn submit(&self, statement: &[u8]) -> Result<Progress, ClientError> {
        let response = self.send(&self.entries, COSE, Some(statement))?;
        match (response.status, self.location(&self.entries, &response)?) {
            (200 | 201, Some(locator)) => self.finish(locator, response.body),
            (200 | 201, None) if self.rule != EntryRule::ServiceRecord => {
                registration(Digest::of(statement).hex().to_string(), response.body)
                    .map(Progress::Done)
            }
            (202 | 303, Some(locator)) => Ok(pending(locator, wait(&response))),
            (status @ (200..=202 | 303), None) => Err(ClientError::NoLocation(status)),
            (status, _) => Err(ClientError::Status(status)),
        }
    }

    /// A 404 or a 400 here means that the registration failed, and must start again.
    pub fn poll(&self, locator: &str) -> Result<Progress, ClientError> {
        let response = self.send(locator, COSE, None)?;
        let next = self.location(locator, &response)?.unwrap_or_else(|| locator.to_owned());
        match response.status {
            200 => self.finish(next, response.body),
            202 | 204 | 302 | 303 => Ok(pending(next, wait(&response))),
            status => Err(ClientError::Status(status)),
        }
    }

    fn finish(&self, locator: String, receipt: Vec<u8>) -> Result<Progress, ClientError> {
        let (path, query) =
            locator.split_once('?').map_or((&*locator, None), |(p, q)| (p, Some(q)));
        let path = path.trim_end_matches('/');
        let entry_id = path.rsplit('/').next().filter(|id| (1..=MAX_ENTRY_ID).contains(&id.len()));
        let entry_id = entry_id.ok_or_else(|| ClientError::Location(printable(&locator)))?;
        let mut registration = registration(entry_id.to_owned(), receipt)?;
        if self.rule == EntryRule::ServiceRecord {
            match self.send(&with_query(&format!("{path}/leaf"), query), "application/json", None) {
                Ok(leaf) if leaf.status == 200 => registration.service_record = leaf.body,
                Ok(other) => return Err(ClientError::Status(other.status)),
                // The statement is logged, and an error would have it submitted again.
                Err(cause) if cause.is_transient() => {
                    tracing::warn!(%cause, "a registered entry's record cannot be fetched yet");
                    return Ok(pending(locator, cause.retry_after()));
                }
                Err(cause) => return Err(cause),
            }
        }
        Ok(Progress::Done(registration))
    }

    /// Posts `statement`, or else gets. A status from 400 up is an error.
    fn send(
        &self,
        locator: &str,
        accept: &str,
        statement: Option<&[u8]>,
    ) -> Result<Response, ClientError> {
        if !locator.starts_with('/') {
            return Err(ClientError::Location(printable(locator)));
        }
        let url = format!("{}{locator}", self.origin);
        let request = match statement {
            Some(statement) => self.http.request(Method::POST, &url).body(COSE, statement),
            None => self.http.request(Method::GET, &url),
        };
        let accept = format!("{accept}, {}", problem::CONTENT_TYPE);
        let response = request.header("accept", &accept).limit(MAX_ANSWER).send()?;
        if response.status < 400 { Ok(response) } else { Err(refusal(&response)) }
    }

    /// The `Location` of the answer to `requested`, as a locator. Another origin is an error.
    fn location(&self, requested: &str, answer: &Response) -> Result<Option<String>, ClientError> {
        let Some(location) = answer.headers.get("location") else { return Ok(None) };
        let location = String::from_utf8_lossy(location.as_bytes());
        let base = format!("{}{requested}", self.origin);
        let parsed = UriReferenceStr::new(&location).ok().zip(UriAbsoluteStr::new(&base).ok());
        let url = parsed.map(|(reference, base)| reference.resolve_against(base).to_string());
        let url = url.and_then(|url| UriString::try_from(url).ok());
        let url = url.ok_or_else(|| ClientError::Location(printable(&location)))?;
        self.http.url(url.as_str())?;
        Ok(Some(with_query(url.path_str(), url.query_str())))
    }
}

fn with_query(path: &str, query: Option<&str>) -> String {
    query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"))
}

fn registration(entry_id: String, receipt: Vec<u8>) -> Result<Registration, ClientError> {
    Receipt::parse(&receipt).map_err(ClientError::Receipt)?;
    Ok(Registration { entry_id, receipt, service_record: Vec::new() })
}

fn pending(locator: String, wait: Option<Duration>) -> Progress {
    Progress::Pending { locator, retry_after: wait.unwrap_or(DEFAULT_WAIT) }
}

fn wait(response: &Response) -> Option<Duration> {
    response.retry_after().map(|asked| asked.min(MAX_WAIT))
}

/// A proxy in front of the service answers in text, so that is taken too.
fn refusal(response: &Response) -> ClientError {
    let Details { title, detail } = Details::decode(&response.body).unwrap_or_else(|| Details {
        title: "without problem details".to_owned(),
        detail: printable(String::from_utf8_lossy(&response.body).trim()),
    });
    ClientError::Refused { status: response.status, title, detail, retry_after: wait(response) }
}
