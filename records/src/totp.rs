//! Time-based one-time passwords (RFC 6238), with the parameters that every authenticator app has:
//! HMAC-SHA-1, six digits and steps of 30 seconds.

use hmac::{Hmac, KeyInit, Mac};

use crate::Time;

pub type Secret = [u8; 20];

pub fn step_at(time: Time) -> u64 {
    time.seconds() / 30
}

/// RFC 4226 5.3.
pub fn code(secret: &Secret, step: u64) -> Option<u32> {
    let mac = Hmac::<sha1::Sha1>::new_from_slice(secret).ok()?;
    let hash = mac.chain_update(step.to_be_bytes()).finalize().into_bytes();
    let chosen = hash.get(usize::from(hash.last()? & 0x0f)..)?.first_chunk()?;
    Some((u32::from_be_bytes(*chosen) & 0x7fff_ffff) % 1_000_000)
}

/// The step for which `given` is the code, if that is within one of the present step.
pub fn check(secret: &Secret, given: &str, now: Time) -> Option<u64> {
    let is_code = given.len() == 6 && given.bytes().all(|digit| digit.is_ascii_digit());
    let (given, step) = (given.parse().ok().filter(|_| is_code)?, step_at(now));
    (step.saturating_sub(1)..=step.saturating_add(1))
        .find(|step| code(secret, *step) == Some(given))
}
