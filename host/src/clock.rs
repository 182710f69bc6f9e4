//! Keeps a verifier's wrong clock from the enclave.
//!
//! The enclave takes its time from the verifier, and the log's time never runs backwards. So one
//! result from the future would leave the log there, and would have keys expire at once.

use gec_records::Time;
use gec_records::checkpoint::CLOCK_TOLERANCE_SECONDS;

use crate::Error;

/// Less than a cosignature may lag its entries, so that an error within it does no lasting harm.
const TOLERANCE: u64 = CLOCK_TOLERANCE_SECONDS - 60;

/// `logged` is the latest time that the log has reached, and `own` that of this machine. Either
/// may vouch for the verifier, so a wrong clock on this machine alone stops no running enclave.
pub fn check(verifier: Time, logged: Time, own: Time) -> Result<(), Error> {
    let (ahead, behind) = (verifier.seconds_since(own.max(logged)), logged.seconds_since(verifier));
    let fault = if ahead > TOLERANCE {
        format!("the verifier's clock says {verifier}, and this machine's {own}; set the wrong one")
    } else if behind > TOLERANCE {
        format!(
            "the verifier's clock says {verifier}, and the log has reached {logged}; set that \
             clock, or if it is right, see \"Clocks\" in docs/guides/monitoring.md"
        )
    } else {
        return Ok(());
    };
    Err(Error::Clock(fault))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verifier_is_believed_if_the_log_or_this_machine_agrees_and_the_log_goes_on() {
        let is_believed = |days: [u64; 3]| {
            let [verifier, logged, own] = days.map(|day| Time::from_seconds(day * 86_400));
            check(verifier, logged, own).is_ok()
        };
        assert!([[9, 9, 9], [9, 1, 9], [9, 9, 1], [9, 9, 40]].into_iter().all(is_believed));
        assert!(![[40, 9, 9], [1, 9, 9], [9, 40, 9]].into_iter().any(is_believed));
    }
}
