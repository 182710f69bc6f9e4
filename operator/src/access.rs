//! Signing in and out, and the second factor.

use std::io::ErrorKind;

use anyhow::Result;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use gec_client::{Caller, Client};
use gec_os::file;
use gec_records::{Digest, Name, totp};
use serde_json::{Value, json};

use crate::deployment::Deployment;

/// Keeps the token where [`Deployment::client`] finds it, and returns the GEC's answer.
pub fn sign_in(
    deployment: &Deployment,
    client: &Client,
    caller: &Caller,
    code: Option<&str>,
) -> Result<Value> {
    let token = BASE64URL_NOPAD.encode(&gec_os::random::<32>());
    let token_hash = Digest::of(token.as_bytes()).to_string();
    let code = code.map(|code| code.replace(' ', ""));
    let answer =
        client.call(caller, json!({"sign_in": {"token_hash": token_hash, "code": code}}))?;
    let path = deployment.sign_in_path(caller.id);
    path.parent().map_or(Ok(()), file::create_directory)?;
    file::write_secret(path, token)?;
    Ok(answer)
}

pub fn sign_out(deployment: &Deployment, principal: Name) -> std::io::Result<()> {
    match std::fs::remove_file(deployment.sign_in_path(principal)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// It is shown once and stored nowhere here, or it would be no second factor.
pub struct TotpSecret(totp::Secret);

impl TotpSecret {
    pub fn random() -> Self {
        Self(gec_os::random())
    }

    /// As an authenticator takes it.
    pub fn as_typed(&self) -> String {
        BASE32_NOPAD.encode(&self.0)
    }

    /// `code` shows that the authenticator has the secret.
    pub fn enrol(&self, client: &Client, caller: &Caller, code: &str) -> Result<()> {
        let enrolment = json!({"secret": BASE64URL_NOPAD.encode(&self.0), "code": code});
        Ok(client.call(caller, json!({"enrol_totp": enrolment})).map(drop)?)
    }
}
