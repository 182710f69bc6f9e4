//! Parses and appraises attestation evidence.
