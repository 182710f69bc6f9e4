//! The Signed Statement of GAR 10.1.

use super::cose::{self, ALG, CONTENT_TYPE, CWT_CLAIMS, EDDSA, EMPTY_MAP, ISS, KID, SUB};
use crate::Uuid;
use crate::buffer::{Full, Write};
use crate::key::{KeyId, Signer};

pub const SAR_CONTENT_TYPE: &str = "application/soos.gar.sar+json";
/// A package is registered by its `AUDIT_PACKAGE_PRODUCED` record, whose hash covers all of it.
pub const PACKAGE_CONTENT_TYPE: &str = "application/soos.gar.package-record+json";

/// Everything but the signature. Its encoding is fixed, so a statement can be rebuilt exactly.
#[derive(Debug, Clone, Copy)]
pub struct Statement<'a> {
    pub instance: KeyId,
    pub key_id: KeyId,
    pub content_type: &'a str,
    /// The `sar_id` or `package_id`.
    pub subject: Uuid,
    pub causal_parent_id: Option<Uuid>,
    pub payload: &'a [u8],
}

impl Statement<'_> {
    pub fn sign(&self, signer: &Signer) -> Result<[u8; 64], Full> {
        cose::to_be_signed(&self.protected()?, self.payload, |message| signer.sign(message))
    }

    pub fn write(&self, signature: &[u8; 64], out: &mut dyn Write) -> Result<(), Full> {
        cose::write_sign1(&self.protected()?, EMPTY_MAP, Some(self.payload), signature, out)
    }

    fn protected(&self) -> Result<heapless::Vec<u8, 384>, Full> {
        let text = |value: core::fmt::Arguments<'_>| {
            let mut text = heapless::String::<80>::new();
            core::fmt::write(&mut text, value).map(|()| text).map_err(|_| Full)
        };
        let issuer = text(format_args!("urn:gec:{}", self.instance))?;
        let subject = text(format_args!("urn:uuid:{}", self.subject))?;
        let key_id = text(format_args!("{}", self.key_id))?;
        let parent = self.causal_parent_id.map(|id| text(format_args!("{id}"))).transpose()?;
        let mut out = heapless::Vec::new();
        cose::cbor(&mut out, |e| {
            e.map(if parent.is_some() { 5 } else { 4 })?.i64(ALG)?.i64(EDDSA)?;
            e.i64(CONTENT_TYPE)?.str(self.content_type)?.i64(KID)?.bytes(key_id.as_bytes())?;
            e.i64(CWT_CLAIMS)?.map(2)?.i64(ISS)?.str(&issuer)?.i64(SUB)?.str(&subject)?;
            parent.map_or(Ok(()), |parent| e.str("causal_parent_id")?.str(&parent)?.ok())
        })?;
        Ok(out)
    }
}
