//! SEV-SNP reports and what comes with them. An input is a report, then certificates, a host's
//! table of them, or a CRL.
#![no_main]

use gec_attestation::inspect::{self, SnpInput};
use gec_attestation::snp::{self, Policy};
use gec_attestation::x509::{Certificate, Crl};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [report, certificates] = gec_fuzz::parts(data);
    let _ = snp::Report::parse(report);
    let _ = Crl::read_all(certificates);
    let chain =
        snp::certificate_table(certificates).or_else(|_| Certificate::read_all(certificates));
    // A whole chain costs two RSA-4096 signatures, which are not what is under test.
    if chain.is_ok_and(|chain| chain.len() == 1) {
        let policy = &Policy::default();
        let input = SnpInput {
            report,
            certificates,
            crls: None,
            report_data_hex: None,
            policy,
            at_unix: 0,
        };
        if let Ok(inspection) = inspect::snp(input) {
            assert!(!inspection.holds(), "{inspection}");
            drop(inspection.to_string());
        }
    }
});
