//! AES-256-GCM with a random nonce in front, and HMAC-SHA256.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use gec_records::envelope::SubjectTag;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

pub(crate) const NONCE: usize = 12;
pub(crate) const TAG: usize = 16;

pub(crate) type Secret = Zeroizing<[u8; 32]>;
pub(crate) type Plain = Zeroizing<Vec<u8>>;

pub(crate) fn new_secret() -> Secret {
    Zeroizing::new(gec_os::random())
}

pub(crate) fn seal(key: &Secret, bound: &[u8], plain: &[u8]) -> Vec<u8> {
    let nonce: [u8; NONCE] = gec_os::random();
    let mut sealed = [&nonce[..], plain].concat();
    let tag = Aes256Gcm::new((&**key).into())
        .encrypt_inout_detached(&nonce.into(), bound, (&mut sealed[NONCE..]).into())
        .expect("a key is far shorter than GCM's limit");
    sealed.extend_from_slice(&tag);
    sealed
}

pub(crate) fn open(key: &Secret, bound: &[u8], sealed: &[u8]) -> Option<Plain> {
    let (nonce, rest) = sealed.split_first_chunk::<NONCE>()?;
    let (text, tag) = rest.split_last_chunk::<TAG>()?;
    let mut plain = Zeroizing::new(text.to_vec());
    let opened = Aes256Gcm::new((&**key).into()).decrypt_inout_detached(
        nonce.into(),
        bound,
        plain.as_mut_slice().into(),
        tag.into(),
    );
    opened.ok().map(|()| plain)
}

pub(crate) fn mac(index_key: &Secret, subject: SubjectTag) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(&**index_key).expect("HMAC takes any length of key");
    mac.chain_update(subject.0).finalize().into_bytes().into()
}
