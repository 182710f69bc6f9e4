//! What the detector finds, and what it leaves alone.

use gec_core::Finder;
use gec_records::{Digest, Time, Uuid};
use gec_runtime::detector::{Detector, credential};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn found(text: &str) -> Vec<(String, &str)> {
    let named =
        |finder| if let Finder::Pattern(name) = finder { format!("{name}") } else { "".into() };
    let found = Detector::default().find(text, std::iter::empty());
    found.into_iter().map(|found| (named(found.finder), &text[found.range])).collect()
}

const PERSONAL: [(&str, &str); 27] = [
    ("EMAIL", "casey@example.org"),
    ("EMAIL", "o'neil+bills@mail.example.co.uk"),
    ("EMAIL", "zoë@bücher.example"),
    ("CARD", "4111 1111 1111 1111"),
    ("CARD", "4111-1111-1111-1111"),
    ("CARD", "4111\u{a0}1111\u{a0}1111\u{a0}1111"),
    ("CARD", "5555555555554444"),
    ("CARD", "2223003122003222"),
    ("CARD", "3782 822463 10005"),
    ("CARD", "36227206271667"),
    ("IBAN", "DE89 3704 0044 0532 0130 00"),
    ("IBAN", "GB82WEST12345698765432"),
    ("IBAN", "no9386011117947"),
    ("SSN", "078-05-1120"),
    ("SSN", "219 09 9999"),
    ("PHONE", "+44 20 7946 0958"),
    ("PHONE", "+14155550132"),
    ("PHONE", "+1 (415) 555-0132"),
    ("PHONE", "(415) 555-0132"),
    ("PHONE", "415.555.0132"),
    ("PHONE", "1-415-555-0132"),
    ("PHONE", "020 7946 0958"),
    ("PHONE", "01 99 00 12 34"),
    ("IP", "198.51.100.17"),
    ("IP", "10.0.0.8"),
    ("IP", "2001:db8::8a2e:370:7334"),
    ("IP", "fe80::1ff:fe23:4567:890a"),
];

#[test]
fn each_kind_of_personal_data_is_found_whole_in_any_sentence() {
    for (kind, value) in PERSONAL {
        for around in
            ["{}", "See {}.", "it is {}, then", "to:{};", "\"{}\"", "a\n{}\nb", "[{}]", "x={}&y"]
        {
            let text = around.replace("{}", value);
            assert_eq!(found(&text).first(), Some(&(kind.into(), value)), "{text}");
        }
    }
}

#[test]
fn a_card_is_found_among_other_numbers() {
    for text in [
        "4111 1111 1111 1111 12/28 123",
        "4111-1111-1111-1111-12/28",
        "order 7 4111 1111 1111 1111",
        "visa-4111111111111111",
        "cc-4111111111111111",
        "Visa4111111111111111",
    ] {
        assert!(
            found(text).iter().any(|(kind, card)| kind == "CARD" && card.ends_with("1111")),
            "{text}"
        );
    }
}

#[test]
fn a_social_security_number_is_found_against_its_label_and_no_other() {
    assert_eq!(found("SSN078-05-1120"), [("SSN".into(), "078-05-1120")]);
    assert_eq!(found("PART078-05-1120"), []);
}

#[test]
fn look_alikes_are_left_alone() {
    for text in [
        "4111 1111 1111 1112",
        "1111 1111 1111 1117",
        "0.4111111111111111",
        "dead4111111111111111 and x7y4111111111111111",
        "DE89 3704 0044 0532 0130 01",
        "000-12-3456 666-12-3456 123-00-4567",
        "41111111-1111-1111-1111-411111111111",
        "00000000-0000-4000-8000-000000000001",
        "serde@1.0.200, @handle and a@b",
        "127.0.0.1:8443, 0.0.0.0 and ::1",
        "version 1.2.3.4.5 or v1.2.3.4 or 999.1.1.1",
        "std::fs::read and dead::beef",
        "00:1a:2b:3c:4d:5e",
        "01.02.2026 10:30 and 01-02-2026 10:30:15",
        "2026-01-15 10:00:00 +0100",
        "EUR 1 234 567,89 or $4,111,111.11 or +1234567.89",
        "invoice 4155550132",
    ] {
        assert_eq!(found(text), [], "{text}");
    }
}

#[rustfmt::skip]
const PIECES: [&str; 40] = [
    "password", "--token", "Cookie", "Bearer ", "key", "PRIVATE KEY-----", "Version:", "sk-", "eyJ",
    "://", ":\\/", " -u ", "mysql", " -p", "identified by", "hooks.slack.com/", "=", ":", " is ", " ",
    "\"", "'", "`", "\\", "\\n", "\n", "@", ";", "; ", "&", "$(", "<", ">", "</", ".", "é", "\u{3000}",
    "x1", "Invented0123456789abcdefgh", "-",
];

fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(5);
    ProptestConfig { rng_seed, cases: 2000, failure_persistence: None, ..Default::default() }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn uuids_hashes_times_and_amounts_are_left_alone(
        bytes: [u8; 16],
        // Hexadecimal without a letter is the hard case.
        decimal in "[0-9]{8}-[0-9]{4}-[0-9]{4}-[0-9]{4}-[0-9]{12}",
        millis in 0..4_000_000_000_000u64,
        whole in 0..1_000_000_000_000u64,
        cents in 0..100u8,
    ) {
        let (time, hash) = (Time::from_millis(millis).to_string(), Digest::of(&bytes));
        let grouped = format!("{},{:03},{:03}.{cents:02}", whole / 1_000_000, whole / 1000 % 1000, whole % 1000);
        for text in [
            Uuid(bytes).to_string(),
            decimal,
            hash.to_string(),
            hash.hex().to_string()[..40].into(),
            time.replace('T', " ").replace('Z', "+02:00"),
            time,
            millis.to_string(),
            format!("{whole}.{cents:02} EUR"),
            format!("+{whole}.{cents:02}"),
            format!("-${grouped}"),
        ] {
            prop_assert_eq!(found(&text), [], "{}", text);
        }
    }

    #[test]
    fn credentials_in_any_text_are_apart_on_characters_and_never_missed_by_the_first_scan(
        pieces in prop::collection::vec(prop::sample::select(&PIECES[..]), 0..14),
    ) {
        let text = pieces.concat();
        let found = credential::find(&text);
        prop_assert!(found.windows(2).all(|pair| pair[0].end < pair[1].start));
        prop_assert!(found.is_empty() || credential::may_be_in(&serde_json::json!(text).to_string()));
        for range in found {
            let is_harmless = |piece: &str| !piece.contains([';', '|', '&', '`']) && !piece.contains("$(");
            prop_assert!(text.get(range).is_some_and(|piece| !piece.is_empty() && is_harmless(piece)));
        }
    }

    #[test]
    fn findings_in_any_text_are_in_order_and_on_characters(
        text in "([-0-9 .:@+()a-fDEé\u{a0}\u{301}\u{200b}１%;\\\\nu]|&#|%40|a@b\\.co){0,60}",
    ) {
        let found = Detector::default().find(&text, [(0, "1 é".into())].into_iter());
        prop_assert!(found.is_sorted_by_key(|found| found.range.start));
        for found in found {
            prop_assert!(text.get(found.range).is_some_and(|piece| !piece.is_empty()));
        }
    }
}
