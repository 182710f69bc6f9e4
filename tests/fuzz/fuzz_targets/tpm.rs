//! Quotes, TPM public areas, PCR files and event logs. An input is one of the last three, or a
//! quote's PCR file, message and signature.
#![no_main]

use gec_attestation::inspect;
use gec_attestation::key::{AttestationKey, QuoteKey};
use gec_attestation::quote::{PcrValues, Quote};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [file, message, signature] = gec_fuzz::parts(data);
    let _ = inspect::eventlog(file).map(|report| report.to_string());
    let _ = AttestationKey::from_tpm_public(file);
    let _ = QuoteKey::from_pem(file);
    let values = PcrValues::from_file(file).unwrap_or_default();
    if let Ok(written) = values.to_file() {
        assert_eq!(PcrValues::from_file(&written).as_ref(), Ok(&values));
    }
    let _ = Quote::parse(message, signature, values);
});
