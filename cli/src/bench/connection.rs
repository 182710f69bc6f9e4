//! A caller that checks what `gec_client` checks, and builds no JSON tree to do it. It shares its
//! cores with what it measures.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gec_client::Caller;
use gec_records::Uuid;
use gec_records::json::{Encode, Json};
use gec_records::jws::{self, Jws, TokenType};
use gec_records::key::{KeyId, Prepared};
use gec_records::outcome::{Acknowledgement, Outcome};
use gec_records::request::Operation;
use gec_records::signature::{Field, Label, Signature};
use gec_service::http::{self, HttpError, Response};

const PATIENCE: Duration = Duration::from_secs(300);

/// The GEC, as its verifier certified it.
#[derive(Clone, Copy)]
pub struct Attested {
    pub instance: KeyId,
    pub key: Prepared,
    pub label: Label,
}

pub struct Connection {
    http: http::Client,
    pub caller: Caller,
    pub gec: Attested,
    /// The operations of the next request, with commas between them.
    operations: Vec<u8>,
    count: usize,
    next_id: u128,
}

pub struct Signed {
    token: String,
    operations: usize,
}

impl Connection {
    pub fn new(http: http::Client, caller: Caller, gec: Attested) -> Self {
        let next_id = u128::from_be_bytes(gec_service::random());
        Self { http, caller, gec, operations: Vec::new(), count: 0, next_id }
    }

    pub fn new_id(&mut self) -> Uuid {
        self.next_id = self.next_id.wrapping_add(1);
        Uuid::v4(self.next_id.to_be_bytes())
    }

    pub fn push(&mut self, operation: &Operation<'_>) -> Result<()> {
        self.operations.extend((self.count > 0).then_some(b','));
        self.count += 1;
        Ok(operation.encode(&mut self.operations)?)
    }

    /// Makes a request of what has been pushed.
    pub fn sign(&mut self) -> Result<Signed> {
        let (aud, iat, jti) = (self.gec.instance, gec_service::now().seconds(), self.new_id());
        let mut claims = Vec::with_capacity(self.operations.len() + 200);
        write!(claims, r#"{{"aud":"{aud}","iat":{iat},"jti":"{jti}","operations":["#)?;
        claims.append(&mut self.operations);
        claims.extend(b"]}");
        let (Caller { id, signer }, claims) = (&self.caller, Json::assume_canonical(&claims)?);
        let token = jws::token(TokenType::Request, Some(*id), &claims, signer);
        Ok(Signed { token, operations: std::mem::take(&mut self.count) })
    }

    /// Sends what has been pushed until it is acknowledged. Each result must be `expected`.
    /// Returns the whole answer.
    pub fn call(&mut self, expected: impl FnMut(&Outcome<'_>) -> bool) -> Result<Vec<u8>> {
        let (request, started) = (self.sign()?, Instant::now());
        loop {
            match self.post(&request) {
                Err(error) if error.is_transient() && started.elapsed() < PATIENCE / 5 => {}
                Ok(response) if is_turned_away(&response) && started.elapsed() < PATIENCE => {}
                answer => {
                    let response = answer?;
                    return self.check(&request, &response, expected).map(|()| response.body);
                }
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn post(&self, request: &Signed) -> Result<Response, HttpError> {
        self.http.post("/v1/requests", "application/jose", request.token.as_bytes())
    }

    pub fn check(
        &self,
        request: &Signed,
        response: &Response,
        mut expected: impl FnMut(&Outcome<'_>) -> bool,
    ) -> Result<()> {
        let body = Json::assume_canonical(&response.body)?;
        ensure!(response.is_success(), "the GEC answered {:.500}", body.as_str());
        let signed = body.get("acknowledgement").context("the answer has no acknowledgement")?;
        let signature = Signature::find(signed, Field::Kernel)?;
        signature.verify(signed, &self.gec.key).context("an acknowledgement")?;
        let acknowledgement: Acknowledgement<'_> = signed.decode()?;
        ensure!(
            acknowledgement.request_hash == Jws::parse(request.token.as_bytes())?.digest()
                && acknowledgement.gec_instance_id == self.gec.instance
                && signature.label == self.gec.label,
            "the acknowledgement is for another request"
        );
        let mut results = 0;
        for result in acknowledgement.results.elements() {
            if !expected(&result.decode()?) {
                bail!("an operation had the unexpected result {}", result.as_str());
            }
            results += 1;
        }
        ensure!(results == request.operations, "an operation has no result");
        Ok(())
    }
}

/// Whether the same request is to be sent again.
pub fn is_turned_away(response: &Response) -> bool {
    matches!(response.status, 429 | 503)
}
