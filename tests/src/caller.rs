//! Signed requests, and their acknowledgements.

use gec_records::Base64;
use gec_records::buffer::collect;
use gec_records::event::EventType;
use gec_records::json::Json;
use gec_records::jws::{self, TokenType};
use gec_records::key::Signer;
use gec_records::outcome::Code;
use gec_records::wire::Command;
use serde_json::{Value, json};

use crate::{Answer, Bench, Refusal, key};

/// RFC 8785.
pub fn canonical(value: &Value) -> Vec<u8> {
    let mut out = Vec::new();
    Json::parse(value.to_string().as_bytes(), &mut out).expect("it has a canonical form");
    out
}

pub fn jwk(key: &Signer) -> Value {
    let x = collect(|out| Base64::Plain(&key.public().0).write_encoded(out));
    json!({"kty": "OKP", "crv": "Ed25519", "x": String::from_utf8(x).unwrap()})
}

/// A JWS.
pub fn sign(typ: &str, kid: &str, key: &Signer, claims: &Value) -> String {
    let (typ, claims) = (TokenType::parse(typ).unwrap(), claims.to_string());
    let claims = Json::assume_canonical(claims.as_bytes()).unwrap();
    jws::token(typ, Some(kid.parse().unwrap()), &claims, key)
}

impl Bench {
    pub fn key_of(&self, principal: &str) -> Signer {
        self.keys.get(principal).cloned().unwrap_or_else(|| key(principal))
    }

    /// The claims of a request that is made now.
    pub fn claims(&mut self, operations: &[Value]) -> Value {
        let (aud, iat) = (self.instance.to_string(), self.now.seconds());
        json!({"aud": aud, "iat": iat, "jti": self.new_id(), "operations": operations})
    }

    pub fn token(&mut self, caller: &str, operations: &[Value]) -> String {
        sign("gec-request+jwt", caller, &self.key_of(caller), &self.claims(operations))
    }

    /// Sends one operation, and does nothing that its acknowledgement may wait for.
    pub fn submit(&mut self, caller: &str, operation: Value) -> Answer {
        let token = self.token(caller, &[operation]);
        self.handle(Command::Request { token: token.as_bytes() })
    }

    /// The line of the latest `REQUEST_PROCESSED`, with which to ask for its acknowledgement.
    pub fn last_request(&self) -> Vec<u8> {
        let found = self.entries.iter().rfind(|l| l.kind == EventType::RequestProcessed);
        found.expect("a request has been processed").line.clone()
    }

    /// Returns the acknowledgement. If that is held, it first does what it waits for.
    pub fn send(&mut self, token: &str) -> Result<Value, Refusal> {
        let mut answer = self.handle(Command::Request { token: token.as_bytes() });
        if let Answer::Held(_) = answer {
            let entry = self.last_request();
            self.settle();
            answer = self.handle(Command::Acknowledge { entry: &entry });
        }
        Ok(serde_json::from_slice(&answer.done()?).expect("an acknowledgement is JSON"))
    }

    /// Returns the acknowledgement.
    pub fn request(&mut self, caller: &str, operations: &[Value]) -> Result<Value, Refusal> {
        let token = self.token(caller, operations);
        self.send(&token)
    }

    /// Runs one operation, such as `json!({"create_object": {…}})`. Returns its outcome's fields.
    pub fn call(&mut self, caller: &str, operation: Value) -> Result<Value, Refusal> {
        let acknowledgement = self.request(caller, &[operation])?;
        let (kind, fields) =
            acknowledgement["results"][0].as_object().unwrap().iter().next().unwrap();
        if kind != "refused" {
            return Ok(fields.clone());
        }
        let code = Code::parse(fields["code"].as_str().unwrap()).unwrap();
        Err(Refusal { code, detail: fields["detail"].as_str().unwrap().into() })
    }

    /// As [`Self::call`], for an operation that must succeed.
    #[track_caller]
    pub fn ok(&mut self, caller: &str, operation: Value) -> Value {
        match self.call(caller, operation.clone()) {
            Ok(fields) => fields,
            Err(refusal) => panic!("{caller}'s {operation} got {refusal:?}"),
        }
    }

    /// As [`Self::call`], for an operation that must be refused.
    #[track_caller]
    pub fn refused(&mut self, caller: &str, operation: Value) -> Code {
        match self.call(caller, operation.clone()) {
            Ok(fields) => panic!("{caller}'s {operation} got {fields}"),
            Err(refusal) => refusal.code,
        }
    }
}
