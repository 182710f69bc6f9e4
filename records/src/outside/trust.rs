//! The trust file.

use crate::anchors::{RootOfTrust, TransparencyService};
use crate::json::{List, Omit, Text};
use crate::key::{Ed25519, KeyId};
use crate::{Base64, Time};

pub const TRUST_VERSION: u64 = 1;

record! {
    /// `trust.json`: all that the verifier and a regulator take on trust.
    struct Trust<'a> {
        version: u64,
        /// They sign reference values, and orders to the verifier.
        operator_keys: List<'a, Ed25519>,
        /// Every key that the verifier has had.
        verifier_keys: List<'a, Ed25519>,
        transparency_services: List<'a, TransparencyService<'a>>,
        attestation_roots: List<'a, AttestationRoot<'a>>,
        images: List<'a, ApprovedImage<'a>>,
        /// Whether an enclave without evidence is accepted. Its records are labelled L2.
        allow_unattested: bool,
        /// If any are listed, the logs of all other instances are refused.
        gec_instance_ids: List<'a, KeyId>,
    }

    struct AttestationRoot<'a> {
        root_of_trust: RootOfTrust,
        /// PEM: the roots, with any intermediates, that issue endorsement key certificates.
        certificates: Text<'a>,
    }

    struct ApprovedImage<'a> {
        /// A signed CoRIM.
        corim: Base64<'a>,
        /// Evidence from after this time no longer matches the image.
        withdrawn_at: Omit<Time>,
    }
}
