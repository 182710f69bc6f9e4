//! Entries that are dated after their cosignature.

use gec_audit::Code;
use gec_records::Time;
use gec_records::buffer::collect;
use gec_records::checkpoint::{CLOCK_TOLERANCE_SECONDS, Checkpoint};
use gec_tests::key;

use crate::case::*;

#[test]
fn a_log_cannot_be_dated_after_its_cosignature() {
    let (case, mut bench) = Case::honest();
    let (note, now) = (bench.checkpoint(), bench.now.seconds());
    let cosigned_before = |seconds| {
        let (note, at) = (Checkpoint::parse(&note).unwrap(), Time::from_seconds(now - seconds));
        case.write("checkpoint", collect(|out| note.cosign(&key("verifier"), at, out)));
        case.verdict()
    };
    assert_valid(&cosigned_before(CLOCK_TOLERANCE_SECONDS - 60));
    assert_fails_only(&cosigned_before(CLOCK_TOLERANCE_SECONDS + 60), Code::EntryPostdated);

    // An honest verifier whose clock has gone back makes no such cosignature.
    let earlier = Time::from_seconds(now - 3600);
    assert_eq!(bench.verifier.witness(&note, &[], earlier).unwrap_err().code(), "LOG_AHEAD");
    bench.verifier.witness(&note, &[], bench.now).unwrap();
}
