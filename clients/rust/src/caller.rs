//! A principal and its key.

use gec_records::json::{Encode, Json, List, Omit, Text};
use gec_records::jws::{self, TokenType};
use gec_records::key::{KeyId, PublicKey, Signer};
use gec_records::mandate::{Confirmation, Mandate};
use gec_records::request::Bearer;
use gec_records::{Name, Uuid};
use serde_json::{Value, json};

use crate::Error;

#[derive(Clone)]
pub struct Caller {
    pub id: Name,
    pub signer: Signer,
}

/// What a request may carry besides its operations.
#[derive(Default, Clone, Copy)]
#[non_exhaustive]
pub struct Extras<'a> {
    /// Each is `{"operation", "subject", "fields"}`.
    pub personal_data: &'a [Value],
    pub sign_in: Option<&'a str>,
}

/// What a root mandate grants.
pub struct MandateTerms<'a> {
    pub agent_id: Name,
    pub agent_key: PublicKey,
    pub so_id: Uuid,
    pub so_type_id: Name,
    pub actions: &'a [Name],
    pub mission_ref: Option<Name>,
    pub seconds: u64,
}

pub fn new_uuid() -> Uuid {
    Uuid::v4(gec_os::random())
}

impl Caller {
    pub fn public_key(&self) -> PublicKey {
        PublicKey::Ed25519(self.signer.public())
    }

    /// The public key as a JWK.
    pub fn jwk(&self) -> Value {
        serde_json::from_slice(&self.public_key().to_json()).unwrap_or_default()
    }

    /// A request. Sending the same token again is always safe.
    pub fn sign(&self, instance: KeyId, operations: &[Value]) -> Result<String, Error> {
        self.sign_with(instance, operations, &Extras::default())
    }

    pub fn sign_with(
        &self,
        instance: KeyId,
        operations: &[Value],
        extras: &Extras<'_>,
    ) -> Result<String, Error> {
        let (aud, iat, jti) =
            (instance.to_string(), gec_os::now().seconds(), new_uuid().to_string());
        let mut claims = json!({"aud": aud, "iat": iat, "jti": jti, "operations": operations});
        if !extras.personal_data.is_empty() {
            claims["personal_data"] = extras.personal_data.into();
        }
        if let Some(token) = extras.sign_in {
            claims["sign_in"] = token.into();
        }
        let claims = claims.to_string();
        let mut canonical = Vec::new();
        let claims = Json::parse(claims.as_bytes(), &mut canonical)
            .map_err(|error| Error::Unsendable(error.to_string()))?;
        Ok(jws::token(TokenType::Request, Some(self.id), &claims, &self.signer))
    }

    /// A root mandate, for an operator or a HEM Principal to give an agent.
    pub fn mandate(&self, instance: KeyId, terms: &MandateTerms<'_>) -> String {
        self.mandate_for(instance, terms, None)
    }

    /// With the one end user for whom the agent may act under it.
    pub fn mandate_for(
        &self,
        instance: KeyId,
        terms: &MandateTerms<'_>,
        user: Option<&str>,
    ) -> String {
        let now = gec_os::now();
        let mandate = Mandate {
            iss: self.id,
            sub: terms.agent_id,
            aud: instance,
            jti: Uuid::v7(now, gec_os::random()),
            iat: now.seconds(),
            nbf: Omit::NONE,
            exp: now.plus_seconds(terms.seconds).seconds(),
            wid: Text::new(terms.agent_id.as_str()),
            cnf: Confirmation { jwk: terms.agent_key },
            so_id: terms.so_id,
            so_type_id: terms.so_type_id,
            human_principal_id: self.id,
            cedar_actions: List::new(terms.actions),
            mandate_ceiling: 3,
            permitted_states: Omit::NONE,
            permitted_phases: Omit::NONE,
            mission_ref: Omit(terms.mission_ref),
            parent_mandate_id: Omit::NONE,
            delegation_chain: Omit::NONE,
            gec_cluster_id: Omit::NONE,
            blocking: Omit::NONE,
            budget: Omit::NONE,
            on_behalf_of: Omit(user.map(Text::new)),
        };
        jws::token(TokenType::Mandate, Some(self.id), &mandate, &self.signer)
    }

    /// The token with which an Audit Principal polls for its alerts.
    pub fn bearer(&self, instance: KeyId, seconds: u64) -> String {
        let claims = Bearer { aud: instance, exp: gec_os::now().plus_seconds(seconds).seconds() };
        jws::token(TokenType::Bearer, Some(self.id), &claims, &self.signer)
    }
}
