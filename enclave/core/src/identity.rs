//! The key, the trust anchors, and the verifier's word on the key.

use gec_records::anchors::{Anchors, PolicySet};
use gec_records::attestation::*;
use gec_records::buffer::Buffer;
use gec_records::checkpoint::TreeHead;
use gec_records::json::{Encode, Json};
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{Ed25519, KeyId, PublicKey, Signer};
use gec_records::outcome::Code;
use gec_records::signature::Label;
use gec_records::{Bytes, Digest, Time, Uuid};
use zeroize::Zeroizing;

use crate::refusal::{OrRefuse, Result};
use crate::scratch::kept;
use crate::{KERNEL_VERSION, Platform};

/// The host can make the clock this much late, by holding back the verifier's result.
const RESULT_DELAY_MILLIS: u64 = 30_000;

/// What the runtime knows when the enclave starts.
pub struct Boot<'a> {
    pub seed: &'a [u8; 32],
    pub key_origin: KeyOrigin,
    /// The instance that the key belongs to, or is to succeed in. A first key names a new one.
    pub instance: Option<KeyId>,
    /// Fresh randomness, for identifiers and nonces.
    pub entropy: &'a [u8; 32],
    pub boot_counter: u64,
    /// Whether the platform has evidence to give. If so, only an affirming result will do.
    pub attested: bool,
    /// From the kernel command line.
    pub anchors_hash: Digest,
    /// From the host.
    pub anchors: &'a [u8],
    /// From the host: the operator's signed policy set.
    pub policy: &'a [u8],
}

pub(crate) struct Identity<B> {
    pub signer: Signer,
    pub instance: KeyId,
    pub label: Label,
    pub boot_counter: u64,
    pub verifier: Ed25519,
    pub threshold: u64,
    pub window_seconds: Option<u64>,
    pub policy_hash: Digest,
    key_origin: KeyOrigin,
    boot_id: Uuid,
    anchors: B,
    policy: B,
    /// The binding that awaits a result, and when it was made.
    pending: Option<(Digest, u64)>,
    result: B,
    claims: B,
    pub keys: heapless::Vec<CertifiedKey, MAX_CERTIFIED_KEYS>,
    /// What the verifier had cosigned when this boot began.
    pub witnessed: TreeHead,
    pub expires_at: Time,
    /// The verifier's time, and the uptime at which it arrived.
    clock: (Time, u64),
}

/// Unpredictable bytes, drawn from the boot's entropy.
pub(crate) struct Random {
    seed: Zeroizing<[u8; 32]>,
    drawn: u64,
}

impl Random {
    pub fn new(entropy: &[u8; 32]) -> Self {
        Self { seed: Zeroizing::new(*entropy), drawn: 0 }
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        const { assert!(N <= 32) };
        self.drawn = self.drawn.wrapping_add(1);
        let block = Digest::of_parts(&[&*self.seed, &self.drawn.to_be_bytes()]);
        block.0.first_chunk().copied().unwrap_or([0; N])
    }
}

impl<B: Buffer + Default> Identity<B> {
    pub fn new(boot: &Boot<'_>, platform: &mut impl Platform, random: &mut Random) -> Result<Self> {
        let (mut anchors, mut policy) = <(B, B)>::default();
        let json =
            Json::parse(boot.anchors, &mut anchors).or_refuse(Code::AnchorsMismatch, "anchors")?;
        require!(
            json.digest() == boot.anchors_hash,
            AnchorsMismatch,
            "the host's trust anchors are not those that the image was built for"
        );
        let read: Anchors<'_> = json.decode().or_refuse(Code::AnchorsMismatch, "anchors")?;
        read.check().or_refuse(Code::AnchorsMismatch, "anchors")?;
        // The log holds them as they are written here, and must give the measured hash.
        require!(read.digest() == boot.anchors_hash, AnchorsMismatch, "the anchors lack a member");
        let (Anchors { operator, verifier, .. }, threshold) = (read, read.threshold());
        let window_seconds = read.witnessing.0.map(|witnessing| witnessing.window_seconds);

        let operator = PublicKey::Ed25519(operator);
        let claims = Jws::parse(boot.policy)
            .and_then(|token| {
                token.verify(TokenType::Policy, &operator, &mut B::default(), &mut policy)
            })
            .or_refuse(Code::PolicyInvalid, "the policy set is not one that the operator signed")?;
        let set: PolicySet<'_> =
            claims.decode().or_refuse(Code::PolicyInvalid, "the policy set")?;
        platform.load_policies(set.policies)?;

        let signer = Signer::from_seed(boot.seed);
        Ok(Self {
            instance: boot.instance.unwrap_or(signer.id()),
            signer,
            label: if boot.attested { Label::L3 } else { Label::L2 },
            boot_counter: boot.boot_counter,
            verifier,
            threshold,
            window_seconds,
            policy_hash: set.hash(),
            key_origin: boot.key_origin,
            boot_id: Uuid::v4(random.bytes()),
            anchors,
            policy,
            pending: None,
            result: B::default(),
            claims: B::default(),
            keys: heapless::Vec::new(),
            witnessed: TreeHead { size: 0, root: Digest::ZERO },
            expires_at: Time::MIN,
            clock: (Time::MIN, 0),
        })
    }

    pub fn anchors(&self) -> Result<Anchors<'_>> {
        kept(&self.anchors)
    }

    pub fn policy(&self) -> Result<PolicySet<'_>> {
        kept(&self.policy)
    }

    /// The latest result, as the verifier signed it and as it reads.
    pub fn certificate(&self) -> Result<(&str, KeyCertificate<'_>)> {
        let token =
            core::str::from_utf8(self.result.bytes()).or_refuse(Code::Internal, "result")?;
        Ok((token, kept::<AttestationResult<'_>>(&self.claims)?.gec_key_certificate))
    }

    pub fn now(&self, uptime: u64) -> Time {
        let (time, then) = self.clock;
        Time::from_millis(time.millis().saturating_add(uptime).saturating_sub(then))
    }

    /// Writes the binding for the verifier's nonce, and returns the proof that we hold its key.
    pub fn bind(
        &mut self,
        nonce: [u8; 32],
        own: [u8; 32],
        uptime: u64,
        out: &mut B,
    ) -> Result<[u8; 64]> {
        let binding = Binding {
            nonce: Bytes(nonce),
            enclave_nonce: Bytes(own),
            public_key: self.signer.public(),
            key_origin: self.key_origin,
            gec_instance_id: self.instance,
            boot_counter: self.boot_counter,
            boot_id: self.boot_id,
            cedar_policy_hash: self.policy_hash,
            policy_version: self.policy()?.version,
            anchors_hash: Digest::of(self.anchors.bytes()),
            kernel_version: KERNEL_VERSION,
        };
        binding.encode(out)?;
        self.pending = Some((Digest::of(out.bytes()), uptime));
        Ok(self.signer.sign(&[POSSESSION_CONTEXT, out.bytes()]))
    }

    /// Accepts the verifier's result for the binding that we made last.
    pub fn certify(&mut self, token: &[u8], uptime: u64) -> Result {
        let (mut claims, verifier) = (B::default(), PublicKey::Ed25519(self.verifier));
        let result: AttestationResult<'_> = Jws::parse(token)
            .and_then(|t| {
                t.verify(TokenType::AttestationResult, &verifier, &mut B::default(), &mut claims)
            })
            .or_refuse(Code::ResultInvalid, "the result is not the verifier's")?
            .decode()
            .or_refuse(Code::ResultInvalid, "the result")?;
        let (certificate, status) = (result.gec_key_certificate, result.submods.gec.ear_status);
        let asked = self.pending.filter(|(binding, _)| *binding == certificate.binding_hash);
        let (_, asked_at) =
            asked.or_refuse(Code::ResultInvalid, "the result answers other evidence")?;
        let delay = uptime.saturating_sub(asked_at);
        require!(
            delay <= RESULT_DELAY_MILLIS,
            ResultInvalid,
            "the result came {delay} ms after its evidence"
        );
        let needed = if self.label == Label::L3 { EarStatus::Affirming } else { EarStatus::None };
        require!(status == needed, ResultInvalid, "the result's status is {status}, not {needed}");
        require!(
            (certificate.public_key, certificate.gec_instance_id)
                == (self.signer.public(), self.instance),
            ResultInvalid,
            "the result certifies another key or instance"
        );

        self.keys = certificate.keys.iter().take(MAX_CERTIFIED_KEYS).collect();
        self.expires_at = certificate.expires_at;
        self.clock = (certificate.issued_at, uptime);
        (self.pending, self.claims, self.result) = (None, claims, B::default());
        Ok(self.result.put(token.trim_ascii())?)
    }

    /// One of this instance's keys that is not known to be compromised.
    pub fn trusted_key(&self, wanted: impl Fn(&Ed25519) -> bool) -> Option<Ed25519> {
        let mut keys = self.keys.iter().rev().filter(|key| !key.compromised);
        keys.find(|key| wanted(&key.public_key)).map(|key| key.public_key)
    }
}
