use gec_records::Time;
use gec_records::json::DecodeError;
use proptest::prelude::*;

use crate::fixtures::seeded;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_time_reads_back_and_sorts_as_its_text(
        a in 0..=Time::MAX.millis(),
        b in 0..=Time::MAX.millis(),
    ) {
        let (a, b) = (Time::from_millis(a), Time::from_millis(b));
        prop_assert_eq!(a.to_string().parse(), Ok(a));
        prop_assert_eq!(a.to_string().cmp(&b.to_string()), a.cmp(&b));
    }

    #[test]
    fn arithmetic_stops_at_the_ends(millis in 0..=Time::MAX.millis(), wide: u64, shift in 0..64) {
        let (start, seconds) = (Time::from_millis(millis), wide >> shift);
        let exact = u128::from(millis) + u128::from(seconds) * 1000;
        let later = start.plus_seconds(seconds);
        prop_assert_eq!(u128::from(later.millis()), exact.min(Time::MAX.millis().into()));
        prop_assert_eq!(start.seconds_since(later), 0);
    }
}

#[test]
fn known_instants_have_their_text() {
    assert_eq!(Time::MIN.to_string(), "1970-01-01T00:00:00.000Z");
    assert_eq!(Time::MAX.to_string(), "9999-12-31T23:59:59.999Z");
    for text in ["2000-02-29T00:00:00.5Z", "2000-02-29T05:30:00.500999+05:30"] {
        assert_eq!(text.parse(), Ok(Time::from_millis(951_782_400_500)));
    }
}

#[test]
fn what_is_not_an_instant_since_1970_is_refused() {
    let error = DecodeError::new("must be an RFC 3339 time, such as 2026-01-31T12:00:00Z");
    for text in ["2001-02-29T00:00:00Z", "1969-12-31T23:59:59Z", "2000-01-01T00:00:00", "2000"] {
        assert_eq!(text.parse::<Time>(), Err(error.clone()));
    }
}
