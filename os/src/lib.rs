//! What gec asks of the operating system: durable files, key files, the clock and randomness.

pub mod file;
pub mod keyfile;

use std::time::{SystemTime, UNIX_EPOCH};

use gec_records::Time;

/// The system clock. One that is set before 1970 reads as 1970.
pub fn now() -> Time {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Time::from_millis(elapsed.as_millis().try_into().unwrap_or(u64::MAX))
}

/// Bytes from the operating system, fit for keys and nonces.
///
/// # Panics
///
/// If the system has no source of randomness, since nothing can safely go on without one.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system supplies randomness");
    bytes
}

/// For data that is never left half changed, so that a panic elsewhere does not spoil it.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
