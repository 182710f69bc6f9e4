//! Writing a receipt, which only a transparency service does.

use crate::Digest;
use crate::buffer::{Full, Write};
use crate::key::Signer;
use crate::scitt::cose::{self, ALG, CWT_CLAIMS, EDDSA, ISS, KID, SUB, VDS};
use crate::scitt::receipt::{INCLUSION, PROOFS, RFC9162_SHA256};

/// Writes an EdDSA receipt for leaf `index` of the RFC 9162 tree `head`. `protected` gives the key
/// id, the issuer and the subject.
pub fn write_receipt(
    signer: &Signer,
    protected: &cose::Protected<'_>,
    head: crate::checkpoint::TreeHead,
    index: u64,
    path: &[Digest],
    out: &mut dyn Write,
) -> Result<(), Full> {
    let [mut header, mut proof, mut proofs] = <[heapless::Vec<u8, 2304>; 3]>::default();
    cose::cbor(&mut header, |e| {
        e.map(4)?.i64(ALG)?.i64(EDDSA)?.i64(KID)?.bytes(protected.key_id.unwrap_or_default())?;
        e.i64(CWT_CLAIMS)?.map(2)?.i64(ISS)?.str(protected.issuer.unwrap_or_default())?;
        e.i64(SUB)?.str(protected.subject.unwrap_or_default())?.i64(VDS)?.i64(RFC9162_SHA256)?.ok()
    })?;
    cose::cbor(&mut proof, |e| {
        e.array(3)?.u64(head.size)?.u64(index)?.array(path.len() as u64)?;
        path.iter().try_for_each(|sibling| e.bytes(&sibling.0)?.ok())
    })?;
    cose::cbor(&mut proofs, |e| {
        e.map(1)?.i64(PROOFS)?.map(1)?.i64(INCLUSION)?.array(1)?.bytes(&proof)?.ok()
    })?;
    let signature = cose::to_be_signed(&header, &head.root.0, |message| signer.sign(message))?;
    cose::write_sign1(&header, &proofs, None, &signature, out)
}
