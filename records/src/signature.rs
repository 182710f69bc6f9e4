//! Signatures that stand inside the JSON object they cover.
//!
//! The signed bytes are the canonical object less any signature member at its top level.

use crate::Bytes;
use crate::buffer::{Buffer, Full, move_tail};
use crate::json::{DecodeError, Encode, Json};
use crate::key::{BadSignature, KeyId, Prepared, Signer};

vocabulary! {
    /// The members that hold signatures, in the order in which they sort.
    enum Field {
        Gec = "gec_signature",
        Kernel = "kernel_signature",
        KiaVerifier = "kia_verifier_signature",
    }

    /// Who signed. It is outside the signed bytes: compare it with the key's attestation.
    enum Label { L2 = "L2", L3 = "L3", Kia = "KIA" }

    enum Scheme { Ed25519 = "Ed25519" }
}

record! {
    struct Signature {
        label: Label,
        algorithm: Scheme,
        key_id: KeyId,
        signature: Bytes<64>,
    }
}

impl Signature {
    pub fn over(message: &[&[u8]], signer: &Signer, label: Label) -> Self {
        let signature = Bytes(signer.sign(message));
        Self { label, algorithm: Scheme::Ed25519, key_id: signer.id(), signature }
    }

    /// Reads the signature in `field` of `object`, without checking it.
    pub fn find(object: Json<'_>, field: Field) -> Result<Self, DecodeError> {
        let member = object.get(field.as_str()).ok_or(DecodeError::new("is missing"));
        member.and_then(Json::decode).map_err(|error| error.at(field.as_str()))
    }

    pub fn verify(&self, object: Json<'_>, key: &Prepared) -> Result<(), BadSignature> {
        key.verify(&signed_bytes(object), &self.signature.0)
    }
}

/// Signs the canonical object that fills `object`, and adds the signature to it as `field`.
pub fn sign(
    object: &mut dyn Buffer,
    field: Field,
    signer: &Signer,
    label: Label,
) -> Result<(), Full> {
    let json = Json::assume_canonical(object.bytes()).map_err(|_| Full)?;
    let signature = Signature::over(&signed_bytes(json), signer, label);
    insert(object, field.as_str(), &signature)
}

/// Adds a member to the canonical object that fills `object`, which must not be empty.
pub fn insert(object: &mut dyn Buffer, name: &str, value: &dyn Encode) -> Result<(), Full> {
    let json = Json::assume_canonical(object.bytes()).map_err(|_| Full)?;
    let end = object.bytes().len();
    let before = spans(json).take_while(|(other, _)| *other < name).last();
    let (at, lead, trail): (_, &[u8], &[u8]) = match before {
        Some((_, span)) => (span.end, b",\"", b""),
        None => (1, b"\"", b","),
    };
    [lead, name.as_bytes(), b"\":"].into_iter().try_for_each(|part| object.put(part))?;
    value.encode(object)?;
    object.put(trail)?;
    move_tail(object, end, at);
    Ok(())
}

/// The pieces of `object` that remain once its signature members are cut out.
pub fn signed_bytes(object: Json<'_>) -> heapless::Vec<&[u8], 4> {
    let bytes = object.as_bytes();
    let mut pieces = heapless::Vec::new();
    let (mut from, mut kept_one) = (0, false);
    for (name, span) in spans(object) {
        if Field::parse(name).is_none() || pieces.len() == Field::ALL.len() {
            kept_one = true;
            continue;
        }
        // A member takes one comma with it: the one before it, unless it would then be first.
        let follows = usize::from(bytes.get(span.end) == Some(&b','));
        let cut = match kept_one {
            true => span.start.saturating_sub(1)..span.end,
            false => span.start..span.end.saturating_add(follows),
        };
        let _has_room = pieces.push(bytes.get(from..cut.start).unwrap_or_default());
        from = cut.end;
    }
    let _has_room = pieces.push(bytes.get(from..).unwrap_or_default());
    pieces
}

/// Where each member stands, from its opening quote to the end of its value.
fn spans(object: Json<'_>) -> impl Iterator<Item = (&str, core::ops::Range<usize>)> {
    let mut end: usize = 0;
    object.raw_members().map(move |(name, value)| {
        let start = end.saturating_add(1);
        let length =
            name.len().saturating_add(r#""":"#.len()).saturating_add(value.as_bytes().len());
        end = start.saturating_add(length);
        (name, start..end)
    })
}
