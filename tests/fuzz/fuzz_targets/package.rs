//! The streaming reader of Audit Packages, and the checks behind it.
#![no_main]

const TRUSTS_NOBODY: &[u8] = br#"{"version": 1, "allow_unattested": true}"#;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let path = gec_fuzz::file(data);
    let verdict = gec_audit::verify(&path, TRUSTS_NOBODY, Default::default()).unwrap();
    assert!(!verdict.valid, "{verdict}");
    std::fs::remove_file(path).unwrap();
});
