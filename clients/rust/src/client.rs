//! The calls to a GEC's API.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gec_os::file::{self, FileError};
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{AttestationResult, EarStatus, MAX_CERTIFIED_KEYS};
use gec_records::json::Json;
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{Ed25519, KeyId, Prepared, PublicKey};
use gec_records::outcome::Acknowledgement;
use gec_records::signature::{Field, Label, Signature};
use gec_records::{Name, Time, Uuid};
use gec_transport::http::{self, Method, Response};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::error::{refused, unsendable, untrusted};
use crate::{Acknowledged, Batch, Caller, Error, Request};

const JOSE: &str = "application/jose";
const MAX_ANSWER: u64 = 128 << 20;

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
        if self.expires_at > gec_os::now() { Ok(()) } else { Err(Error::Expired(self.expires_at)) }
    }
}

pub struct Client {
    http: http::Client,
    /// The newest. Its earlier keys vouch for old records, and never for a live enclave.
    verifier: Option<Ed25519>,
    instances: Vec<KeyId>,
    allow_unattested: bool,
    attestation: Mutex<Option<Attestation>>,
    /// Earlier keys that the enclave has vouched for, under the result that expires at that time.
    earlier: Mutex<HashMap<KeyId, (Ed25519, Time)>>,
    sign_ins: HashMap<Name, String>,
    kept: Mutex<Option<File>>,
    /// How long to go on retrying.
    pub patience: Duration,
}

impl Client {
    pub fn new(url: &str, ca: Option<&Path>, trust: &Trust<'_>) -> Result<Self, Error> {
        Ok(Self::over(http::Client::new(url, ca)?, trust))
    }

    /// With an HTTP client of your own, as for another timeout.
    pub fn over(http: http::Client, trust: &Trust<'_>) -> Self {
        Self {
            http,
            verifier: trust.verifier_keys.iter().last(),
            instances: trust.gec_instance_ids.iter().collect(),
            allow_unattested: trust.allow_unattested,
            attestation: Mutex::default(),
            earlier: Mutex::default(),
            sign_ins: HashMap::new(),
            kept: Mutex::default(),
            patience: Duration::from_secs(60),
        }
    }

    /// The attestation that was checked last, or a new one if that has expired.
    pub fn attestation(&self) -> Result<Attestation, Error> {
        let known = *gec_os::lock(&self.attestation);
        known
            .filter(|known| known.expires_at > gec_os::now())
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
        *gec_os::lock(&self.attestation) = Some(attestation);
        Ok(attestation)
    }

    /// Later requests of that principal carry this token of a `sign_in`.
    pub fn use_sign_in(&mut self, principal: Name, token: String) {
        self.sign_ins.insert(principal, token);
    }

    /// Appends each acknowledgement to a file, and syncs that, before it is returned. With the file,
    /// `gec verify --acknowledgements` shows whether a record has all that was acknowledged.
    pub fn keep_acknowledgements(&self, path: &Path) -> Result<(), FileError> {
        *gec_os::lock(&self.kept) = Some(file::append(path)?);
        Ok(())
    }

    /// Signs a batch. Sending the same request again is always safe.
    pub fn request(&self, caller: &Caller, batch: &Batch) -> Result<Request, Error> {
        batch.sign(caller, self.attestation()?.instance, self.sign_in_of(caller))
    }

    /// Signs a batch, and sends it until it is acknowledged or our patience ends.
    pub fn submit(&self, caller: &Caller, batch: &Batch) -> Result<Acknowledged, Error> {
        if batch.only_reads() {
            return self.retry(|| self.post(&self.request(caller, batch)?));
        }
        let request = self.request(caller, batch)?;
        self.retry(|| self.post(&request))
    }

    /// Sends a request once.
    pub fn post(&self, request: &Request) -> Result<Acknowledged, Error> {
        let acknowledged = self.exchange(&request.token)?;
        match acknowledged.acknowledgement()?.results.elements().count() == request.operations {
            true => Ok(acknowledged),
            false => Err(untrusted("an operation has no result")),
        }
    }

    pub(crate) fn sign_in_of(&self, caller: &Caller) -> Option<&str> {
        self.sign_ins.get(&caller.id).map(String::as_str)
    }

    /// The only way to an [`Acknowledged`].
    pub(crate) fn exchange(&self, token: &str) -> Result<Acknowledged, Error> {
        #[derive(serde::Deserialize)]
        struct Body<'a> {
            #[serde(borrow)]
            acknowledgement: &'a RawValue,
            rows: Option<Box<RawValue>>,
        }

        let request = self.http.request(Method::POST, "/v1/requests");
        let response = request.body(JOSE, token.as_bytes()).limit(MAX_ANSWER).send()?;
        // A refusal that the enclave signed has an error's status, and an acknowledgement too.
        let body = serde_json::from_slice::<Body<'_>>(&response.body).ok();
        let Some(body) = body.filter(|body| body.acknowledgement.get().starts_with('{')) else {
            return Err(body_of(&response).err().unwrap_or(untrusted("it acknowledged nothing")));
        };
        let mut canonical = Vec::new();
        self.check(body.acknowledgement.get(), token, &mut canonical)?;
        if let Some(file) = &mut *gec_os::lock(&self.kept) {
            file.write_all(&[&canonical[..], b"\n"].concat())?;
            file.sync_data()?;
        }
        Ok(Acknowledged { canonical, rows: body.rows })
    }

    /// Checks that a record from the host's rows is signed by one of the instance's keys.
    pub fn check_record(&self, record: &Value) -> Result<(), Error> {
        self.verify(&record.to_string(), &mut Vec::new(), true)?.1.check_unexpired()
    }

    /// As [`Self::check_record`]. A certificate lists only the newest keys, so for an older one
    /// `caller` asks the enclave.
    pub fn check_record_as(&self, caller: &Caller, record: &Value) -> Result<(), Error> {
        let Err(doubt) = self.check_record(record) else { return Ok(()) };
        let query = json!({"query_key": {"key_id": record[Field::Kernel.as_str()]["key_id"]}});
        let told = self.call(caller, query).ok();
        let key = told
            .and_then(|told| told["public_key"].as_str()?.parse::<Ed25519>().ok())
            .ok_or(doubt)?;
        let until = self.attestation()?.expires_at;
        gec_os::lock(&self.earlier).insert(key.id(), (key, until));
        self.check_record(record)
    }

    fn verify<'a>(
        &self,
        record: &str,
        canonical: &'a mut Vec<u8>,
        earlier_keys: bool,
    ) -> Result<(Json<'a>, Attestation), Error> {
        let json = Json::parse(record.as_bytes(), canonical).map_err(untrusted)?;
        let signature = Signature::find(json, Field::Kernel).map_err(untrusted)?;
        let mut attestation = self.attestation()?;
        if attestation.key_id != signature.key_id {
            attestation = self.fetch_attestation()?;
        }
        let told = gec_os::lock(&self.earlier).get(&signature.key_id).copied();
        let told = told.filter(|(_, until)| *until == attestation.expires_at).map(|(key, _)| key);
        let mut known = attestation.keys.iter().chain([&told]).flatten();
        let earlier = known.find(|key| earlier_keys && key.id() == signature.key_id);
        let key = earlier.map_or(Ok(attestation.key), Ed25519::prepare).map_err(untrusted)?;
        if signature.verify(json, &key).is_err() || signature.label != attestation.label {
            return Err(untrusted("what it sent is not signed by an attested key"));
        }
        Ok((json, attestation))
    }

    fn check(
        &self,
        acknowledgement: &str,
        token: &str,
        canonical: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (json, attestation) = self.verify(acknowledgement, canonical, false)?;
        let acknowledged: Acknowledgement<'_> = json.decode().map_err(untrusted)?;
        let sent = Jws::parse(token.as_bytes()).map_err(unsendable)?;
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

    pub(crate) fn retry<T>(
        &self,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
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
