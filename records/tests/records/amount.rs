use gec_records::Amount;
use gec_records::json::Json;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn amount(json: &str) -> Option<Amount> {
    Amount::of(Json::parse(json.as_bytes(), &mut Vec::new()).unwrap())
}

#[test]
fn only_a_plain_decimal_from_zero_is_an_amount_and_none_is_too_small() {
    for (json, expected) in [
        ("19.990", "19.99"),
        (r#""20.00""#, "20"),
        ("1.5e-7", "0.00000015"),
        ("5e-324", "0.000000000000000001"),
    ] {
        assert_eq!(amount(json).unwrap().to_string(), expected);
    }
    for json in [
        "-1",
        "-1e-9",
        "1e21",
        "true",
        "[1]",
        r#""""#,
        r#""1e3""#,
        r#"" 5""#,
        r#""05""#,
        r#""5.""#,
        r#""1,000""#,
    ] {
        assert!(amount(json).is_none(), "{json}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn cents_add_up_as_whole_numbers_do(cents in prop::collection::vec(0..100_000_000_000u64, 0..20)) {
        let each = cents.iter().map(|cents| amount(&(*cents as f64 / 100.0).to_string()).unwrap());
        let (sum, expected) = (each.fold(Amount::ZERO, Amount::plus), cents.iter().sum::<u64>());
        prop_assert_eq!(sum.ceiling(100), Some(expected as i64));
        prop_assert_eq!(sum.ceiling(1), Some(expected.div_ceil(100) as i64));
        prop_assert!(sum.to_string().parse::<Amount>().unwrap() == sum);
    }
}
