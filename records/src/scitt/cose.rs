//! COSE_Sign1 (RFC 9052), read in place.

use minicbor::data::{Tag, Type};
use minicbor::{Decoder, Encoder};

use crate::buffer::{Full, Write};
use crate::key::{Algorithm, PublicKey};

pub(crate) const SIGN1_TAG: Tag = Tag::new(18);
pub(crate) const ALG: i64 = 1;
const CRIT: i64 = 2;
pub(crate) const CONTENT_TYPE: i64 = 3;
pub(crate) const KID: i64 = 4;
pub(crate) const CWT_CLAIMS: i64 = 15;
pub(crate) const VDS: i64 = 395;
pub(crate) const ISS: i64 = 1;
pub(crate) const SUB: i64 = 2;
pub(crate) const EDDSA: i64 = -8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CoseError {
    #[error("it is not a tagged COSE_Sign1")]
    Form,
    #[error("it has a critical header that is not understood")]
    Critical,
    #[error("its protected `alg` is missing, or is not that of the key")]
    Algorithm,
    #[error("its signature does not verify")]
    Signature,
}

impl From<minicbor::decode::Error> for CoseError {
    fn from(_: minicbor::decode::Error) -> Self {
        Self::Form
    }
}

/// The protected headers that SCITT uses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Protected<'a> {
    pub algorithm: Option<Algorithm>,
    pub key_id: Option<&'a [u8]>,
    pub content_type: Option<&'a str>,
    pub issuer: Option<&'a str>,
    pub subject: Option<&'a str>,
    pub causal_parent_id: Option<&'a str>,
    pub data_structure: Option<i64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Sign1<'a> {
    pub protected: Protected<'a>,
    pub payload: Option<&'a [u8]>,
    pub signature: &'a [u8],
    protected_bytes: &'a [u8],
    pub(crate) unprotected: &'a [u8],
}

impl<'a> Sign1<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, CoseError> {
        let mut cbor = Decoder::new(bytes);
        if cbor.tag()? != SIGN1_TAG || cbor.array()? != Some(4) {
            return Err(CoseError::Form);
        }
        let (protected_bytes, unprotected) = (cbor.bytes()?, item(&mut cbor)?);
        let payload = match cbor.datatype()? {
            Type::Null => cbor.null().map(|()| None)?,
            _ => Some(cbor.bytes()?),
        };
        let signature = cbor.bytes()?;
        if cbor.position() != bytes.len() {
            return Err(CoseError::Form);
        }
        each_member(unprotected, |_, _| Ok(()))?;
        let protected = read_protected(protected_bytes)?;
        Ok(Self { protected, payload, signature, protected_bytes, unprotected })
    }

    /// Checks the signature over `payload`, which is the message's own unless that is detached.
    pub fn verify(&self, key: &PublicKey, payload: &[u8]) -> Result<(), CoseError> {
        if self.protected.algorithm != Some(key.algorithm()) {
            return Err(CoseError::Algorithm);
        }
        let checked = to_be_signed(self.protected_bytes, payload, |message| {
            key.verify(message, self.signature)
        });
        checked.map_err(|Full| CoseError::Form)?.map_err(|_| CoseError::Signature)
    }

    /// Writes the message with an empty unprotected header, which is how a service logs it.
    pub fn write_registered(&self, out: &mut dyn Write) -> Result<(), Full> {
        write_sign1(self.protected_bytes, EMPTY_MAP, self.payload, self.signature, out)
    }
}

fn read_protected(bytes: &[u8]) -> Result<Protected<'_>, CoseError> {
    let mut found = Protected::default();
    if bytes.is_empty() {
        return Ok(found);
    }
    each_member(bytes, |label, value| {
        let mut cbor = Decoder::new(value);
        match label {
            Label::Number(ALG) => {
                found.algorithm = match cbor.i64() {
                    Ok(EDDSA | -19) => Some(Algorithm::EdDsa),
                    Ok(-7 | -9) => Some(Algorithm::Es256),
                    Ok(-35 | -51) => Some(Algorithm::Es384),
                    _ => None,
                }
            }
            Label::Number(CRIT) => {
                for label in cbor.array_iter::<i64>()? {
                    if !matches!(label, Ok(ALG | CONTENT_TYPE | KID | CWT_CLAIMS | VDS)) {
                        return Err(CoseError::Critical);
                    }
                }
            }
            Label::Number(CONTENT_TYPE) => found.content_type = cbor.str().ok(),
            Label::Number(KID) => found.key_id = cbor.bytes().ok(),
            Label::Number(VDS) => found.data_structure = Some(cbor.i64()?),
            Label::Number(CWT_CLAIMS) => each_member(value, |claim, value| {
                match claim {
                    Label::Number(ISS) => found.issuer = Some(Decoder::new(value).str()?),
                    Label::Number(SUB) => found.subject = Some(Decoder::new(value).str()?),
                    _ => {}
                }
                Ok(())
            })?,
            Label::Text("causal_parent_id") => found.causal_parent_id = Some(cbor.str()?),
            _ => {}
        }
        Ok(())
    })?;
    Ok(found)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Label<'a> {
    Number(i64),
    Text(&'a str),
}

/// Visits a header map of at most 32 labels. RFC 9052 section 3 forbids a repeated one.
pub(crate) fn each_member<'a>(
    map: &'a [u8],
    mut visit: impl FnMut(Label<'a>, &'a [u8]) -> Result<(), CoseError>,
) -> Result<(), CoseError> {
    let mut cbor = Decoder::new(map);
    let mut seen = heapless::Vec::<Label<'a>, 32>::new();
    for _ in 0..cbor.map()?.ok_or(CoseError::Form)? {
        let label = match cbor.datatype()? {
            Type::String => Label::Text(cbor.str()?),
            _ => Label::Number(cbor.i64()?),
        };
        if seen.contains(&label) || seen.push(label).is_err() {
            return Err(CoseError::Form);
        }
        visit(label, item(&mut cbor)?)?;
    }
    if cbor.position() == map.len() { Ok(()) } else { Err(CoseError::Form) }
}

fn item<'a>(cbor: &mut Decoder<'a>) -> Result<&'a [u8], CoseError> {
    let start = cbor.position();
    cbor.skip()?;
    cbor.input().get(start..cbor.position()).ok_or(CoseError::Form)
}

pub(crate) const EMPTY_MAP: &[u8] = &[0xa0];

/// Lets minicbor write to a [`Write`].
pub(crate) struct Sink<'a>(pub &'a mut dyn Write);

impl minicbor::encode::Write for Sink<'_> {
    type Error = Full;

    fn write_all(&mut self, bytes: &[u8]) -> Result<(), Full> {
        self.0.put(bytes)
    }
}

pub(crate) fn cbor(
    out: &mut dyn Write,
    write: impl FnOnce(&mut Encoder<Sink<'_>>) -> Result<(), minicbor::encode::Error<Full>>,
) -> Result<(), Full> {
    write(&mut Encoder::new(Sink(out))).map_err(|_| Full)
}

/// Hands the Sig_structure of RFC 9052 4.4 to `then`, in pieces, so that no payload is copied.
pub(crate) fn to_be_signed<T>(
    protected: &[u8],
    payload: &[u8],
    then: impl FnOnce(&[&[u8]]) -> T,
) -> Result<T, Full> {
    let (mut before, mut between) = <(heapless::Vec<u8, 32>, heapless::Vec<u8, 16>)>::default();
    cbor(&mut before, |e| e.array(4)?.str("Signature1")?.bytes_len(protected.len() as u64)?.ok())?;
    cbor(&mut between, |e| e.bytes(&[])?.bytes_len(payload.len() as u64)?.ok())?;
    Ok(then(&[&before, protected, &between, payload]))
}

pub(crate) fn write_sign1(
    protected: &[u8],
    unprotected: &[u8],
    payload: Option<&[u8]>,
    signature: &[u8],
    out: &mut dyn Write,
) -> Result<(), Full> {
    cbor(out, |e| e.tag(SIGN1_TAG)?.array(4)?.bytes(protected)?.ok())?;
    out.put(unprotected)?;
    cbor(out, |e| match payload {
        Some(payload) => e.bytes(payload)?.bytes(signature)?.ok(),
        None => e.null()?.bytes(signature)?.ok(),
    })
}
