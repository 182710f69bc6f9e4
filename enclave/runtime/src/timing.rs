//! Bare Ed25519 rates, which the benchmark compares the whole system with.

use std::hint::black_box;
use std::time::{Duration, Instant};

use gec_records::key::Signer;
use gec_records::wire::SignatureRates;

const MAX_MILLIS: u64 = 2000;
const SLICES: u32 = 250;
const MESSAGE: &[&[u8]] = &[&[0x5a; 64]];

/// Times a key that anyone can derive, for `millis` each way and at most two seconds.
pub fn time_signatures(millis: u64) -> SignatureRates {
    let slice = Duration::from_millis(millis.min(MAX_MILLIS)) / SLICES;
    let signer = Signer::from_seed(&[1; 32]);
    let (key, signature) = (signer.public().prepare(), signer.sign(MESSAGE));
    SignatureRates {
        signatures: best_rate(slice, || signer.sign(black_box(MESSAGE))),
        verifications: best_rate(slice, || key?.verify(black_box(MESSAGE), &signature)),
    }
}

/// The fastest slice counts, so that other load on the machine does not lower the bar.
fn best_rate<T>(slice: Duration, work: impl Fn() -> T) -> u64 {
    let rate = |_| {
        let (started, mut count) = (Instant::now(), 0u32);
        while count == 0 || started.elapsed() < slice {
            // Reading a guest's clock is slow.
            (0..16).for_each(|_| drop(black_box(work())));
            count += 16;
        }
        (f64::from(count) / started.elapsed().as_secs_f64()) as u64
    };
    (0..SLICES).map(rate).max().unwrap_or_default()
}
