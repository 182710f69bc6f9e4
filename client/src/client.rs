//! The calls to a GEC's API.

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{AttestationResult, EarStatus, MAX_CERTIFIED_KEYS};
use gec_records::json::Json;
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{Ed25519, KeyId, Prepared, PublicKey};
use gec_records::outcome::{Acknowledgement, Code};
use gec_records::signature::{Field, Label, Signature};
use gec_records::{Name, Time, Uuid};
use gec_service::http::{self, HttpError, Method, Response};
use serde_json::{Value, json};

use crate::{Caller, Extras};

const JOSE: &str = "application/jose";
const MAX_ANSWER: u64 = 128 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Http(#[from] HttpError),
    /// `acknowledged` says whether the enclave signed the refusal. If not, it is the host's word.
    #[error("{code}: {}", detail.escape_debug())]
    Refused { code: String, detail: String, acknowledged: bool },
    #[error("the GEC cannot be trusted: {0}")]
    Untrusted(String),
    #[error("the GEC's attestation expired at {0}, so its word is not taken; is its verifier up?")]
    Expired(Time),
    #[error("the request cannot be sent: {0}")]
    Unsendable(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    pub fn code(&self) -> Option<&str> {
        if let Self::Refused { code, .. } = self { Some(code) } else { None }
    }

    /// Whether the same request may yet be acknowledged.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Http(error) => error.is_transient(),
            Self::Expired(_) => true,
            Self::Refused { code, acknowledged: false, .. } => {
                Code::parse(code).is_some_and(|code| matches!(code.status(), 408 | 429 | 503))
            }
            _ => false,
        }
    }
}

fn untrusted(cause: impl std::fmt::Display) -> Error {
    Error::Untrusted(cause.to_string())
}

/// What a trusted verifier says of the GEC.
#[derive(Clone, Copy)]
pub struct Attestation {
    pub instance: KeyId,
    pub key_id: KeyId,
    pub label: Label,
    pub root_of_trust: RootOfTrust,
    pub expires_at: Time,
    key: Prepared,
    keys: [Option<Ed25519>; MAX_CERTIFIED_KEYS],
}

impl Attestation {
    fn check_unexpired(&self) -> Result<(), Error> {
        if self.expires_at > gec_service::now() {
            Ok(())
        } else {
            Err(Error::Expired(self.expires_at))
        }
    }
}

/// An acknowledgement whose signature has been checked.
#[derive(Debug, Clone)]
pub struct Answer {
    pub acknowledgement: Value,
    /// What the host sent beside each result. It is not signed as a whole; each row has its hashes.
    pub rows: Value,
}

impl Answer {
    /// The result of one operation, less the name of its kind, or its refusal.
    pub fn result(&self, index: usize) -> Result<&Value, Error> {
        match self.acknowledgement["results"][index]
            .as_object()
            .and_then(|result| result.iter().next())
        {
            Some((kind, refusal)) if kind == "refused" => Err(refused(refusal, true)),
            Some((_, result)) => Ok(result),
            None => Err(untrusted("an operation has no result")),
        }
    }
}

fn refused(problem: &Value, acknowledged: bool) -> Error {
    let text = |name| problem[name].as_str().unwrap_or_default().to_owned();
    Error::Refused {
        code: text("code").escape_debug().to_string(),
        detail: text("detail"),
        acknowledged,
    }
}

pub struct Client {
    http: http::Client,
    /// The newest. Its earlier keys vouch for old records, and never for a live enclave.
    verifier: Option<Ed25519>,
    instances: Vec<KeyId>,
    allow_unattested: bool,
    attestation: Mutex<Option<Attestation>>,
    sign_ins: HashMap<Name, String>,
    /// How long to go on retrying.
    pub patience: Duration,
}

impl Client {
    pub fn new(url: &str, ca: Option<&Path>, trust: &Trust<'_>) -> Result<Self, Error> {
        Ok(Self {
            http: http::Client::new(url, ca)?,
            verifier: trust.verifier_keys.iter().last(),
            instances: trust.gec_instance_ids.iter().collect(),
            allow_unattested: trust.allow_unattested,
            attestation: Mutex::default(),
            sign_ins: HashMap::new(),
            patience: Duration::from_secs(60),
        })
    }

    /// The attestation that was checked last, or a new one if that has expired.
    pub fn attestation(&self) -> Result<Attestation, Error> {
        let known = *gec_service::lock(&self.attestation);
        known
            .filter(|known| known.expires_at > gec_service::now())
            .map_or_else(|| self.retry(|| self.fetch_attestation()), Ok)
    }

    /// An expired result still names the key, so that a lapsed GEC's refusals can be read.
    fn fetch_attestation(&self) -> Result<Attestation, Error> {
        let body = body_of(&self.http.get("/v1/attestation")?)?;
        let token = Jws::parse(body["result"].as_str().unwrap_or_default().as_bytes())
            .map_err(untrusted)?;
        let verifier = self.verifier.filter(|key| key.id().name() == token.header.kid.0);
        let verifier = PublicKey::Ed25519(
            verifier.ok_or_else(|| untrusted("its verifier is not the trust file's newest"))?,
        );
        let mut canonical = Vec::new();
        let claims =
            token.verify(TokenType::AttestationResult, &verifier, &mut Vec::new(), &mut canonical);
        let result: AttestationResult<'_> =
            claims.map_err(untrusted)?.decode().map_err(untrusted)?;
        let certificate = result.gec_key_certificate;
        let label = match result.submods.gec.ear_status {
            EarStatus::Affirming => Label::L3,
            EarStatus::None if self.allow_unattested => Label::L2,
            status => {
                return Err(untrusted(format_args!("its attestation has the status `{status}`")));
            }
        };
        let instance = certificate.gec_instance_id;
        if !self.instances.is_empty() && !self.instances.contains(&instance) {
            return Err(untrusted(format_args!("instance {instance} is not in the trust file")));
        }
        let mut sound =
            certificate.keys.iter().filter(|key| !key.compromised).map(|key| key.public_key);
        let attestation = Attestation {
            keys: std::array::from_fn(|_| sound.next()),
            instance,
            key_id: certificate.public_key.id(),
            label,
            root_of_trust: certificate.root_of_trust,
            expires_at: certificate.expires_at,
            key: certificate.public_key.prepare().map_err(untrusted)?,
        };
        *gec_service::lock(&self.attestation) = Some(attestation);
        Ok(attestation)
    }

    /// Later requests of that principal carry this token of a `sign_in`.
    pub fn use_sign_in(&mut self, principal: Name, token: String) {
        self.sign_ins.insert(principal, token);
    }

    fn sign(
        &self,
        caller: &Caller,
        operations: &[Value],
        personal_data: &[Value],
    ) -> Result<String, Error> {
        let sign_in = self.sign_ins.get(&caller.id).map(String::as_str);
        caller.sign_with(
            self.attestation()?.instance,
            operations,
            &Extras { personal_data, sign_in },
        )
    }

    /// One operation, and its result.
    pub fn call(&self, caller: &Caller, operation: Value) -> Result<Value, Error> {
        self.batch(caller, &[operation])?.result(0).cloned()
    }

    pub fn batch(&self, caller: &Caller, operations: &[Value]) -> Result<Answer, Error> {
        self.batch_marked(caller, operations, &[])
    }

    /// As [`Self::batch`], with marks that say whose personal data the operations hold.
    pub fn batch_marked(
        &self,
        caller: &Caller,
        operations: &[Value],
        personal_data: &[Value],
    ) -> Result<Answer, Error> {
        let sign = || self.sign(caller, operations, personal_data);
        // A repeated read gets no rows, and a new one does no harm.
        let only_reads = |operation: &Value| {
            ["read", "read_personal_data", "list_escalations"]
                .iter()
                .any(|kind| operation.get(kind).is_some())
        };
        match operations.iter().all(only_reads) {
            true => self.retry(|| self.send_once(&sign()?)),
            false => self.send(&sign()?),
        }
    }

    /// Sends a signed request until it is acknowledged, or our patience ends.
    pub fn send(&self, token: &str) -> Result<Answer, Error> {
        self.retry(|| self.send_once(token))
    }

    pub fn send_once(&self, token: &str) -> Result<Answer, Error> {
        let response = self
            .http
            .request(Method::POST, "/v1/requests")
            .body(JOSE, token.as_bytes())
            .limit(MAX_ANSWER)
            .send()?;
        let mut body = match body_of(&response) {
            Err(Error::Refused { .. })
                if let Ok(problem) = serde_json::from_slice::<Value>(&response.body)
                    && problem["acknowledgement"].is_object() =>
            {
                problem
            }
            body => body?,
        };
        let acknowledgement = body["acknowledgement"].take();
        self.check(&acknowledgement, token)?;
        Ok(Answer { acknowledgement, rows: body["rows"].take() })
    }

    /// Checks that a record from the host's rows is signed by one of the instance's keys.
    pub fn check_record(&self, record: &Value) -> Result<(), Error> {
        self.verify(record, &mut Vec::new(), true)?.1.check_unexpired()
    }

    fn verify<'a>(
        &self,
        record: &Value,
        canonical: &'a mut Vec<u8>,
        earlier_keys: bool,
    ) -> Result<(Json<'a>, Attestation), Error> {
        let json = Json::parse(record.to_string().as_bytes(), canonical).map_err(untrusted)?;
        let signature = Signature::find(json, Field::Kernel).map_err(untrusted)?;
        let mut attestation = self.attestation()?;
        if attestation.key_id != signature.key_id {
            attestation = self.fetch_attestation()?;
        }
        let earlier = attestation
            .keys
            .iter()
            .flatten()
            .find(|key| earlier_keys && key.id() == signature.key_id);
        let key = earlier.map_or(Ok(attestation.key), Ed25519::prepare).map_err(untrusted)?;
        if signature.verify(json, &key).is_err() || signature.label != attestation.label {
            return Err(untrusted("what it sent is not signed by an attested key"));
        }
        Ok((json, attestation))
    }

    fn check(&self, acknowledgement: &Value, token: &str) -> Result<(), Error> {
        let mut canonical = Vec::new();
        let (json, attestation) = self.verify(acknowledgement, &mut canonical, false)?;
        let acknowledged: Acknowledgement<'_> = json.decode().map_err(untrusted)?;
        let sent =
            Jws::parse(token.as_bytes()).map_err(|error| Error::Unsendable(error.to_string()))?;
        if (acknowledged.request_hash, acknowledged.gec_instance_id)
            != (sent.digest(), attestation.instance)
        {
            return Err(untrusted("the acknowledgement is for another request"));
        }
        // The host could be replaying the old result of a key that has since been stolen.
        let grants_nothing = |result: Json<'_>| {
            ["refused", "readable"].iter().any(|kind| result.get(kind).is_some())
        };
        if !acknowledged.results.elements().all(grants_nothing) {
            attestation.check_unexpired()?;
        }
        Ok(())
    }

    /// Writes a package that `auditor` has requested. `gec verify` is what checks it.
    pub fn download_package(
        &self,
        auditor: &Caller,
        id: Uuid,
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        let target = format!("/v1/packages/{id}");
        let mut body = self.retry(|| {
            let token = self.sign(auditor, &[json!({"read": {"collection": "entries"}})], &[])?;
            let response = self
                .http
                .request(Method::POST, &target)
                .body(JOSE, token.as_bytes())
                .limit(u64::MAX)
                .stream()?;
            match response.is_success() {
                true => Ok(response.body),
                false => Err(body_of(&response.read_all(1 << 20)?)
                    .err()
                    .unwrap_or(untrusted("it sent no package"))),
            }
        })?;
        std::io::copy(&mut body, out)?;
        Ok(())
    }

    fn retry<T>(&self, mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        let (started, mut pause) = (Instant::now(), Duration::from_millis(20));
        loop {
            match attempt() {
                Err(error) if error.is_transient() && started.elapsed() < self.patience => {
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(Duration::from_millis(500));
                }
                outcome => return outcome,
            }
        }
    }
}

fn body_of(response: &Response) -> Result<Value, Error> {
    match serde_json::from_slice::<Value>(&response.body) {
        Ok(body) if body.is_object() && response.is_success() => Ok(body),
        Ok(problem) if problem["code"].is_string() => Err(refused(&problem, false)),
        _ => Err(untrusted(format_args!("it answered {}, and not as a GEC does", response.status))),
    }
}
