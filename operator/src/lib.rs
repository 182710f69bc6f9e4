//! What an operator does with a deployment: makes it, runs it, changes it, backs it up and accounts
//! for it. Each step returns its result as data, and the `gec` command prints that.
//!
//! Start with [`deployment::init`] or [`deployment::Deployment::open`].

pub mod access;
pub mod agent;
pub mod attest;
pub mod audit;
pub mod backup;
pub mod change;
pub mod compliance;
pub mod demo;
pub mod deployment;
pub mod doctor;
pub mod export;
pub mod fault;
mod launch;
pub mod listing;
pub mod lists;
pub mod migrate;
pub mod party;
pub mod policy;
pub mod principal;
pub mod privacy;
pub mod recover;
pub mod segments;
pub mod services;
mod staging;
pub mod wait;

use serde_json::Value;

/// The code of the refusal behind an error, if the GEC or the verifier refused.
pub fn refusal_code(error: &anyhow::Error) -> Option<String> {
    use gec_kia_verifier::ClientError::Refused;
    error.chain().find_map(|cause| {
        match (cause.downcast_ref(), cause.downcast_ref(), cause.downcast_ref()) {
            (Some(gec_client::Error::Refused { code, .. }), ..)
            | (_, Some(gec_host::Error::Verifier(Refused { code, .. })), _)
            | (.., Some(Refused { code, .. })) => Some(code.clone()),
            (_, Some(gec_host::Error::Enclave { code, .. }), _) => Some(code.to_string()),
            (_, Some(gec_host::Error::Fenced { .. }), _) => Some("FENCED".into()),
            (_, Some(gec_host::Error::Behind(_)), _) => Some("LOG_ROLLED_BACK".into()),
            _ => None,
        }
    })
}

/// A JSON value as text that is safe on a terminal.
pub fn shown(value: &Value) -> String {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    text.chars()
        .map(|c| {
            if matches!(c, '"' | '\'' | '\\') {
                c.to_string()
            } else {
                c.escape_debug().to_string()
            }
        })
        .collect()
}
