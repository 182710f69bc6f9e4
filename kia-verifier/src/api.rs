//! The verifier's requests and answers. Bytes are written as unpadded base64url.

use gec_records::anchors::RootOfTrust;
use gec_records::attestation::NoticeKind;
use gec_records::checkpoint::TreeHead;
use gec_records::key::{Ed25519, KeyId};
use gec_records::{Digest, Time, Uuid};
use serde::{Deserialize, Serialize};

/// The most that one witness request may hold: its checkpoint, a newline and its entries.
pub const MAX_WITNESS_REQUEST: usize = 64 << 20;

/// What the enclave needs in order to make evidence. It allows one try.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    #[serde(with = "bytes")]
    pub nonce: [u8; 32],
    /// This and `encrypted_secret` go to TPM2_ActivateCredential. Without a TPM they are empty.
    #[serde(with = "bytes")]
    pub id_object: Vec<u8>,
    #[serde(with = "bytes")]
    pub encrypted_secret: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attested {
    /// The signed attestation result, a JWT.
    pub result: String,
    /// A signed ALE-007 for each open R-3 recovery, as canonical JSON.
    pub ales: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witnessed {
    /// The note, with the verifier's cosignature added.
    pub checkpoint: String,
    /// The proposed ALEs that have no entry of their own yet, countersigned, in the log's order.
    pub ales: Vec<String>,
    /// Whether a new attestation would bring notices or an ALE-007.
    pub reattest: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The next witness request must hold the entries from this size on.
    #[serde(with = "Head")]
    pub witnessed: TreeHead,
    /// Ending with the key of the newest attestation.
    pub keys: Vec<KeyStatus>,
    pub attestation: AttestationStatus,
    /// How many boots have been certified, whether or not they reached the log.
    pub boots: u64,
    pub notices: Vec<NoticeStatus>,
    /// Of the newest policy that the log holds. No boot may have an earlier one.
    #[serde(default)]
    pub policy_version: Option<u64>,
    /// Until when an order lets another machine take over, in milliseconds since 1970.
    #[serde(default)]
    pub replaceable_until: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyStatus {
    #[serde(with = "text")]
    pub key_id: KeyId,
    #[serde(with = "text")]
    pub public_key: Ed25519,
    pub compromised: bool,
    /// Whether it has signed any of the witnessed log.
    #[serde(default)]
    pub witnessed: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttestationStatus {
    #[serde(with = "text")]
    pub attestation_id: Uuid,
    #[serde(with = "text")]
    pub issued_at: Time,
    #[serde(with = "text")]
    pub expires_at: Time,
    pub root_of_trust: RootOfTrust,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoticeStatus {
    pub number: u64,
    pub kind: NoticeKind,
    #[serde(with = "text")]
    pub occurred_at: Time,
    pub detail: String,
    /// Whether the witnessed log holds it.
    pub delivered: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ChallengeRequest {
    #[serde(with = "bytes", default)]
    pub ek_certificate: Vec<u8>,
    #[serde(with = "bytes", default)]
    pub ak_public: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AttestRequest {
    #[serde(with = "bytes")]
    pub evidence: Vec<u8>,
    #[serde(with = "bytes", default)]
    pub activation: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OrderRequest {
    pub order: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RollbackReport {
    pub result: String,
    #[serde(with = "Head")]
    pub found: TreeHead,
}

/// A witness request is the note as a JSON string on one line, and then the log's own lines, so
/// that the entries need no escaping.
pub(crate) fn join_witness_request(note: &[u8], entries: &[u8]) -> Vec<u8> {
    let note = serde_json::Value::from(String::from_utf8_lossy(note)).to_string();
    [note.as_bytes(), b"\n", entries].concat()
}

pub(crate) fn split_witness_request(body: &[u8]) -> serde_json::Result<(String, &[u8])> {
    let end = body.iter().position(|byte| *byte == b'\n').unwrap_or(body.len());
    let (note, entries) = body.split_at(end);
    Ok((serde_json::from_slice(note)?, entries))
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "TreeHead")]
struct Head {
    size: u64,
    #[serde(with = "text")]
    root: Digest,
}

mod text {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub fn deserialize<'de, D, T>(input: D) -> Result<T, D::Error>
    where
        D: Deserializer<'de>,
        T: FromStr<Err: Display>,
    {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

mod bytes {
    use base64ct::{Base64UrlUnpadded, Encoding};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&Base64UrlUnpadded::encode_string(bytes))
    }

    pub fn deserialize<'de, D, T>(input: D) -> Result<T, D::Error>
    where
        D: Deserializer<'de>,
        T: TryFrom<Vec<u8>>,
    {
        let bytes = Base64UrlUnpadded::decode_vec(&String::deserialize(input)?);
        let bytes = bytes.map_err(|_| D::Error::custom("bytes must be unpadded base64url"))?;
        bytes.try_into().map_err(|_| D::Error::custom("the bytes have the wrong length"))
    }
}
