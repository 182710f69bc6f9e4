//! The certificate table that a host hands its guest with a report (GHCB specification 4.1.8.1).

use crate::Malformed;
use crate::wire::Reader;
use crate::x509::Certificate;

const STRUCTURE: &str = "certificate table";

/// The VCEK, the VLEK, the ASK or ASVK, and the ARK. These GUIDs are in RFC 4122's byte order.
const KINDS: [u128; 4] = [
    0x63da758d_e664_4564_adc5_f4b93be8accd,
    0xa8074bc2_a25a_483e_aae6_39c045a0b8a1,
    0x4ab7b379_bbac_4fe4_a02f_05aef327c782,
    0xc0b406a4_a803_4952_9743_3fb6014cd0ae,
];

/// Reads configfs-tsm's `auxblob`, which is empty if the host supplies no certificates.
///
/// Other entries are skipped. One of them may be a CRL, but the host would choose which.
pub fn certificate_table(table: &[u8]) -> Result<Vec<Certificate>, Malformed> {
    let (mut entries, mut seen) = (Reader::new(STRUCTURE, table), Vec::new());
    let mut certificates = Vec::new();
    if table.is_empty() {
        return Ok(certificates);
    }
    loop {
        let kind = u128::from_be_bytes(entries.array()?);
        let (offset, length) = (entries.u32_le()?, entries.u32_le()?);
        if kind == 0 {
            return Ok(certificates);
        }
        if !KINDS.contains(&kind) {
            continue;
        }
        if seen.contains(&kind) {
            return Err(entries.malformed("it has two certificates of one kind"));
        }
        seen.push(kind);
        let mut contents = Reader::new(STRUCTURE, table);
        contents.take(offset as usize)?;
        match <[_; 1]>::try_from(Certificate::read_all(contents.take(length as usize)?)?) {
            Ok(one) => certificates.extend(one),
            Err(_) => return Err(entries.malformed("an entry is not one certificate")),
        }
    }
}
