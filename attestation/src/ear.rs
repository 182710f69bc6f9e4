//! Reads a verifier's EAT Attestation Result as a JWT, in the draft-04 or the 2023 form.

use std::collections::BTreeMap;

use base64ct::{Base64UrlUnpadded, Encoding};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::Malformed;
use crate::corim::Signer;
use crate::encoding::time;

const MAX_BYTES: usize = 1 << 20;
const PROFILES: [&str; 2] = ["tag:ietf.org,2026:rats/ear#04", "tag:github.com,2023:veraison/ear"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EarError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the result was not signed by this verifier with the algorithm of its key")]
    Signature,
    #[error("the result has the unknown profile {0:?}")]
    Profile(String),
    #[error("the result has no expiry, so it could be replayed for ever")]
    NoExpiry,
    #[error("the result is not valid before {}", time(.0))]
    NotYetValid(u64),
    #[error("the result expired at {}", time(.0))]
    Expired(u64),
    #[error("the result for {submodule:?} is {status:?}, not affirming")]
    NotAffirming { submodule: String, status: Status },
}

impl EarError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "EAR_MALFORMED",
            Self::Signature => "EAR_SIGNATURE",
            Self::Profile(_) => "EAR_PROFILE",
            Self::NoExpiry => "EAR_NO_EXPIRY",
            Self::NotYetValid(_) => "EAR_NOT_YET_VALID",
            Self::Expired(_) => "EAR_EXPIRED",
            Self::NotAffirming { .. } => "EAR_NOT_AFFIRMING",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    None,
    Affirming,
    Warning,
    Contraindicated,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    crit: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Claims {
    eat_profile: String,
    iat: u64,
    nbf: Option<u64>,
    exp: Option<u64>,
    submods: BTreeMap<String, Submodule>,
}

#[derive(Deserialize)]
struct Submodule {
    #[serde(alias = "ear.status")]
    ear_status: Status,
}

/// A result that the verifier signed. [`Ear::check_affirming`] says whether to rely on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ear {
    profile: String,
    not_before: u64,
    expires: Option<u64>,
    statuses: BTreeMap<String, Status>,
}

fn malformed(problem: impl ToString) -> Malformed {
    Malformed::new("attestation result", problem)
}

fn json<T: DeserializeOwned>(part: &str) -> Result<T, Malformed> {
    serde_json::from_slice(&Base64UrlUnpadded::decode_vec(part).map_err(malformed)?)
        .map_err(malformed)
}

impl Ear {
    pub fn verify(token: &str, verifier: &Signer) -> Result<Self, EarError> {
        if token.len() > MAX_BYTES {
            return Err(malformed("it is larger than 1 MiB").into());
        }
        let not_a_jwt = || malformed("it is not a JWT");
        let (signed, signature) = token.trim().rsplit_once('.').ok_or_else(not_a_jwt)?;
        let (header, claims) = signed.split_once('.').ok_or_else(not_a_jwt)?;
        let header: Header = json(header)?;
        if header.crit.is_some() {
            return Err(malformed("it has critical headers").into());
        }
        let signature = Base64UrlUnpadded::decode_vec(signature).map_err(malformed)?;
        let algorithm_fits = matches!(
            (verifier, header.alg.as_str()),
            (Signer::Ed25519(_), "EdDSA" | "Ed25519") | (Signer::Es256(_), "ES256")
        );
        if !algorithm_fits || !verifier.signed(signed.as_bytes(), &signature) {
            return Err(EarError::Signature);
        }
        let Claims { eat_profile: profile, iat, nbf, exp, submods } = json(claims)?;
        if !PROFILES.contains(&profile.as_str()) {
            return Err(EarError::Profile(profile));
        }
        if submods.is_empty() {
            return Err(malformed("it appraises nothing").into());
        }
        let statuses = submods.into_iter().map(|(name, one)| (name, one.ear_status)).collect();
        Ok(Self { profile, not_before: nbf.unwrap_or(0).max(iat), expires: exp, statuses })
    }

    pub fn profile(&self) -> &str {
        &self.profile
    }

    /// By submodule.
    pub fn statuses(&self) -> &BTreeMap<String, Status> {
        &self.statuses
    }

    /// Holds if every submodule is affirming and the result is current.
    pub fn check_affirming(&self, at_unix: u64) -> Result<(), EarError> {
        if let Some((name, &status)) = self.statuses.iter().find(|(_, s)| **s != Status::Affirming)
        {
            return Err(EarError::NotAffirming { submodule: name.clone(), status });
        }
        match self.expires {
            None => Err(EarError::NoExpiry),
            Some(expires) if at_unix >= expires => Err(EarError::Expired(expires)),
            Some(_) if at_unix < self.not_before => Err(EarError::NotYetValid(self.not_before)),
            Some(_) => Ok(()),
        }
    }
}
