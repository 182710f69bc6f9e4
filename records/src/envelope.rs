//! Encrypted envelopes (ACGP-5 5.3), and the data keys that open them.
//!
//! Each envelope has a key of its own. The log holds the envelope and the key's id; only the vault
//! holds the key. The id is a hash of the key together with whose data it protects, so the enclave
//! can believe a key that the host hands back, and a destroyed key leaves no link to a person.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use base64ct::Encoding;

use crate::buffer::{Buffer, Full, Write};
use crate::entry::Classification;
use crate::json::{Decode, DecodeError, Encode, Json, List, Omit, Text};
use crate::{Bytes, Digest, Name, Time, Uuid};

pub type DataKeyId = Bytes<16>;

/// Half the SHA-256 of a subject's name, or of a value that was detected. Anyone can test a guess
/// against it, so it never enters the log.
pub type SubjectTag = Bytes<16>;

/// Plaintext is padded with spaces to a multiple of this, so that its length tells little.
const PADDING: usize = 64;

vocabulary! {
    /// What a data key is for, which decides when it is destroyed.
    enum Purpose {
        /// It lasts for the personal data window.
        PersonalData = "PERSONAL_DATA",
        /// It maps a principal's pseudonym to a person, and lasts until that person is erased.
        Pseudonym = "PSEUDONYM",
        /// It protects a whole sensitive record, and lasts as long as the record.
        Record = "RECORD",
        /// It names the subject of a legal hold, until the hold is released.
        Hold = "HOLD",
        /// It names the subject of an erasure, until the erasure is complete.
        Erasure = "ERASURE",
        /// Its first 20 bytes are an administrator's TOTP secret.
        Totp = "TOTP",
        /// It is a member of a list, or an end user. It lasts while the GEC knows them, and at
        /// least for the personal data window.
        Member = "MEMBER",
    }
}

record! {
    struct Envelope<'a> {
        ciphertext: Padded<'a>,
        nonce: Padded<'a>,
        tag: Padded<'a>,
        classification: Classification,
        key_id: DataKeyId,
        timestamp: Time,
    }

    /// What an envelope holds is an array of these, in the order of their markers.
    struct Original<'a> {
        /// A JSON Pointer into the entry's record.
        field: Text<'a>,
        /// As in the marker, `[REDACTED:<kind>]`.
        kind: Name,
        value: Json<'a>,
    }

    /// Secret. It goes from the enclave to the vault, and nowhere else.
    struct DataKey<'a> {
        key: Bytes<32>,
        purpose: Purpose,
        created_at: Time,
        /// Of the entry that holds its envelope. A key without an envelope has the size of the log
        /// when it was made.
        sequence: u64,
        entry_id: Omit<Uuid>,
        session: Omit<u64>,
        /// Erasing any one of them destroys the key.
        subjects: List<'a, SubjectTag>,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the envelope was changed, or belongs to another key or entry")]
pub struct Unopenable;

impl<'a> DataKey<'a> {
    /// Reads a line as the enclave wrote it. One that was changed has another id.
    pub fn from_line(line: &'a [u8]) -> Result<Self, DecodeError> {
        Json::assume_canonical(line).map_err(|_| DecodeError::new("is not UTF-8"))?.decode()
    }

    pub fn id(&self) -> DataKeyId {
        half(self.digest())
    }

    /// Encrypts `plain` where it stands, and hands `take` the envelope.
    pub fn seal<T>(
        &self,
        nonce: [u8; 12],
        plain: &mut dyn Buffer,
        take: impl FnOnce(&Envelope<'_>) -> T,
    ) -> Result<T, Full> {
        while !plain.bytes().len().is_multiple_of(PADDING) {
            plain.put(b" ")?;
        }
        let bound = binding(self.entry_id.0.ok_or(Full)?, self.sequence);
        let tag = Aes256Gcm::new(&self.key.0.into())
            .encrypt_inout_detached(&nonce.into(), &bound, plain.bytes_mut().into())
            .map_err(|_| Full)?;
        Ok(take(&Envelope {
            ciphertext: Padded::Plain(plain.bytes()),
            nonce: Padded::Plain(&nonce),
            tag: Padded::Plain(&tag),
            classification: Classification::Sensitive,
            key_id: self.id(),
            timestamp: self.created_at,
        }))
    }
}

impl Envelope<'_> {
    /// Decrypts the envelope of the entry with this id and sequence, into `out`.
    pub fn open<'o>(
        &self,
        key: &DataKey<'_>,
        entry_id: Uuid,
        sequence: u64,
        out: &'o mut dyn Buffer,
    ) -> Result<List<'o, Original<'o>>, Unopenable> {
        let (nonce, tag) = (self.nonce.exactly::<12>()?, self.tag.exactly::<16>()?);
        out.clear();
        self.ciphertext.write_plain(out)?;
        let bound = binding(entry_id, sequence);
        Aes256Gcm::new(&key.key.0.into())
            .decrypt_inout_detached(&nonce.into(), &bound, out.bytes_mut().into(), &tag.into())
            .map_err(|_| Unopenable)?;
        let plain = Json::assume_canonical(Buffer::bytes(out).trim_ascii_end());
        plain.ok().and_then(|json| json.decode().ok()).ok_or(Unopenable)
    }
}

/// The associated data, which ties an envelope to its entry.
fn binding(entry_id: Uuid, sequence: u64) -> [u8; 24] {
    let mut bound = [0; 24];
    let (id, place) = bound.split_at_mut(16);
    id.copy_from_slice(&entry_id.0);
    place.copy_from_slice(&sequence.to_be_bytes());
    bound
}

pub fn half(digest: Digest) -> Bytes<16> {
    Bytes(digest.0.first_chunk().copied().unwrap_or_default())
}

/// Bytes in the padded base64 of RFC 4648 section 4, which ACGP-5 asks for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Padded<'a> {
    Plain(&'a [u8]),
    Encoded(&'a str),
}

impl Padded<'_> {
    fn write_plain(self, out: &mut dyn Write) -> Result<(), Unopenable> {
        match self {
            Self::Plain(bytes) => out.put(bytes).map_err(|_| Unopenable),
            Self::Encoded(text) => text.as_bytes().chunks(1024).try_for_each(|chunk| {
                let mut plain = [0; 768];
                let plain = base64ct::Base64::decode(chunk, &mut plain).map_err(|_| Unopenable)?;
                out.put(plain).map_err(|_| Unopenable)
            }),
        }
    }

    fn exactly<const N: usize>(self) -> Result<[u8; N], Unopenable> {
        let mut bytes = heapless::Vec::<u8, N>::new();
        self.write_plain(&mut bytes)?;
        bytes.into_array().map_err(|_| Unopenable)
    }
}

impl Encode for Padded<'_> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(b"\"")?;
        match self {
            Self::Encoded(text) => out.put(text.as_bytes()),
            Self::Plain(bytes) => bytes.chunks(768).try_for_each(|chunk| {
                let mut text = [0; 1024];
                out.put(base64ct::Base64::encode(chunk, &mut text).map_err(|_| Full)?.as_bytes())
            }),
        }?;
        out.put(b"\"")
    }
}

impl<'a> Decode<'a> for Padded<'a> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        json.decode().map(Self::Encoded)
    }
}
