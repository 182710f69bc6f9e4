//! What the enclave and the KIA verifier say to each other, through the host.

use crate::anchors::RootOfTrust;
use crate::checkpoint::TreeHead;
use crate::json::{Json, List, Omit, Text};
use crate::key::{Ed25519, KeyId};
#[cfg(feature = "outside")]
pub use crate::outside::order::{Order, OrderKind};
use crate::{Base64, Bytes, Digest, Time, Uuid};

pub const EAR_PROFILE: &str = "tag:ietf.org,2026:rats/ear#04";
/// The enclave proves that it holds its key by signing this and then the binding.
pub const POSSESSION_CONTEXT: &[u8] = b"gec-binding/v1\n";
/// A certificate lists at most this many of an instance's keys, the newest ones.
pub const MAX_CERTIFIED_KEYS: usize = 16;

vocabulary! {
    enum KeyOrigin { Generated = "generated", Unsealed = "unsealed" }

    enum EarStatus {
        None = "none",
        Affirming = "affirming",
        Warning = "warning",
        Contraindicated = "contraindicated",
    }

    enum NoticeKind {
        /// Evidence from this instance's own TPM was refused. It begins an R-3 recovery.
        AppraisalFailed = "APPRAISAL_FAILED",
        /// A boot, or a checkpoint, that goes back on what was witnessed.
        RollbackRefused = "ROLLBACK_REFUSED",
        /// A checkpoint of a second history.
        ForkRefused = "FORK_REFUSED",
        MachineReplaced = "MACHINE_REPLACED",
        KeyCompromised = "GEC_KEY_COMPROMISE_DISCLOSED",
        LossDeclared = "LOSS_DECLARED",
    }
}

record! {
    /// `binding.json`. Its SHA-256 is the quote's qualifying data.
    struct Binding<'a> {
        /// The verifier's, used once.
        nonce: Bytes<32>,
        /// The enclave's, so that it knows the result is fresh.
        enclave_nonce: Bytes<32>,
        public_key: Ed25519,
        key_origin: KeyOrigin,
        gec_instance_id: KeyId,
        /// The TPM's counter, or 0 without a TPM.
        boot_counter: u64,
        /// Random for each boot. It tells a renewal from a new boot.
        boot_id: Uuid,
        cedar_policy_hash: Digest,
        policy_version: u64,
        anchors_hash: Digest,
        kernel_version: &'a str,
    }

    /// All that is needed to appraise one attestation again, offline.
    struct Evidence<'a> {
        binding: Json<'a>,
        /// By the bound key, over [`POSSESSION_CONTEXT`] and the binding.
        possession: Bytes<64>,
        /// At most one of these is present, and on the `process` platform neither.
        tpm: Omit<TpmEvidence<'a>>,
        snp: Omit<SnpEvidence<'a>>,
    }

    struct SnpEvidence<'a> {
        /// ATTESTATION_REPORT, whose REPORT_DATA is the SHA-512 of the binding.
        report: Base64<'a>,
        /// The GHCB certificate table. It is empty if the host supplies none.
        certificates: Base64<'a>,
    }

    struct TpmEvidence<'a> {
        /// DER, and then any intermediates. This and `ak_public` are empty in a cloud.
        ek_certificate: Base64<'a>,
        /// TPMT_PUBLIC.
        ak_public: Base64<'a>,
        /// At Google: the attestation key's certificate, in DER.
        ak_certificate: Omit<Base64<'a>>,
        /// At Azure: the paravisor's SEV-SNP report, with the claims that name the attestation key.
        hcl_report: Omit<Base64<'a>>,
        /// TPMS_ATTEST.
        quote_message: Base64<'a>,
        /// TPMT_SIGNATURE.
        quote_signature: Base64<'a>,
        /// The SHA-256 PCRs from 0 upwards.
        pcrs: List<'a, Digest>,
        event_log: Base64<'a>,
    }

    /// The claims of an EAT Attestation Result (draft-ietf-rats-ear-04).
    open struct AttestationResult<'a> {
        eat_profile: &'a str,
        iat: u64,
        exp: u64,
        eat_nonce: Bytes<32>,
        ear_verifier_id: VerifierId<'a>,
        submods: Submodules,
        gec_key_certificate: KeyCertificate<'a>,
    }

    open struct VerifierId<'a> {
        developer: Text<'a>,
        build: Text<'a>,
    }

    open struct Submodules {
        gec: Appraisal,
    }

    open struct Appraisal {
        /// `affirming` for an attested enclave, and `none` for one without evidence.
        ear_status: EarStatus,
        ear_trustworthiness_vector: Omit<TrustVector>,
    }

    /// AR4SI claims, in which 2 is "affirming".
    open struct TrustVector {
        instance_identity as "instance-identity": Omit<u64>,
        configuration: Omit<u64>,
        executables: Omit<u64>,
        hardware: Omit<u64>,
    }

    /// The verifier's word that a key belongs to an instance, and what it knows of that instance.
    open struct KeyCertificate<'a> {
        attestation_id: Uuid,
        issued_at: Time,
        expires_at: Time,
        binding_hash: Digest,
        /// Of the whole [`Evidence`]. It ties the attestation key to the endorsement key, which
        /// only credential activation can show and which cannot be repeated offline.
        evidence_hash: Digest,
        public_key: Ed25519,
        gec_instance_id: KeyId,
        root_of_trust: RootOfTrust,
        /// The name of the approved image that matched.
        reference: Option<Text<'a>>,
        /// The instance's keys, oldest first, ending with this one.
        keys: List<'a, CertifiedKey>,
        /// The newest checkpoint that the verifier has cosigned.
        witnessed: TreeHead,
        /// Those that the witnessed log does not hold yet, in order.
        notices: List<'a, Notice<'a>>,
        /// Up to 16 other instances that the verifier has enrolled.
        other_instances: List<'a, KeyId>,
    }

    open struct CertifiedKey {
        public_key: Ed25519,
        compromised: bool,
    }

    /// Something that the verifier saw or was ordered to do, which the log must record.
    open struct Notice<'a> {
        /// From 1, with no gaps, for each instance.
        number: u64,
        kind: NoticeKind,
        occurred_at: Time,
        detail: Text<'a>,
        /// For a failed appraisal: the last one that succeeded.
        prior_attestation_id: Omit<Uuid>,
        /// For a compromise: the last checkpoint witnessed before it, which the new key thereby
        /// countersigns. For a loss: the witnessed checkpoint that was lost.
        witnessed: Omit<TreeHead>,
        /// For a loss: the first session number that was never used.
        next_session_number: Omit<u64>,
        /// The operator's signed `Order`.
        order: Omit<&'a str>,
    }
}

impl TpmEvidence<'_> {
    /// Whether a cloud vouches for the attestation key, in place of a challenge to the EK.
    pub fn is_of_cloud(&self) -> bool {
        self.ak_certificate.0.is_some() || self.hcl_report.0.is_some()
    }
}

impl<'a> Evidence<'a> {
    /// Evidence with no part from a platform.
    pub fn bare(binding: Json<'a>, possession: Bytes<64>) -> Self {
        Self { binding, possession, tpm: Omit::NONE, snp: Omit::NONE }
    }
}
