//! Why a key may sign: the verifier's result, the raw evidence, and the line of boots and policies.

use std::collections::{HashMap, HashSet};

use gec_attestation::enclave::{Appraised, Caveat, appraise};
use gec_records::anchors::{Anchors, PolicySet, RootOfTrust, TransparencyService};
use gec_records::attestation::{
    AttestationResult, Binding, EAR_PROFILE, EarStatus, Evidence, KeyCertificate, NoticeKind,
};
use gec_records::entry::LOG_VERSION;
use gec_records::event::Event;
use gec_records::event::instance::{EnclaveAttested, PolicyLoaded};
use gec_records::json::Encode;
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{Ed25519, PublicKey};
use gec_records::scitt::EntryRule;
use gec_records::signature::Label;
use gec_records::{Digest, Time, Uuid};
use serde::{Deserialize, Serialize};

use super::boot::Boots;
use super::notice::Notices;
use super::{Attachments, Step};
use crate::assurance::{Party, remember};
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;
use crate::signed::Signatory;
use crate::text;

/// The attestation in force.
#[derive(Serialize, Deserialize)]
pub struct Attested {
    pub id: Uuid,
    pub signatory: Signatory,
    pub expires_at: Time,
    pub policy_hash: Digest,
    /// The transparency service of its anchors, if the trust file lists that.
    pub service: Option<(PublicKey, EntryRule)>,
    /// What the evidence proves here and now, whatever the entry claims.
    pub root_of_trust: RootOfTrust,
    pub image: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Boot {
    id: Uuid,
    key: Ed25519,
    counter: u64,
    machine: Option<Digest>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Attestations {
    in_force: Option<Attested>,
    pub ids: HashSet<Uuid>,
    /// Each of these three is in the order of first use.
    pub keys: Vec<Ed25519>,
    pub verifiers: Vec<Ed25519>,
    pub services: Vec<PublicKey>,
    /// Every key that a result lists, even one that never reached the log.
    pub certified: Vec<Ed25519>,
    boot: Option<Boot>,
    /// The latest boot counter of each TPM.
    counters: HashMap<Digest, u64>,
    /// The version and hash of the policy that was loaded last.
    policy: Option<(u64, Digest)>,
    /// An attestation, by its entry, whose policy the log has yet to show.
    unloaded: Option<u64>,
    notices: Notices,
    /// Each is disclosed once for each image.
    caveats: Vec<(Caveat, Option<String>)>,
}

impl Attestations {
    pub fn in_force(&self) -> Option<&Attested> {
        self.in_force.as_ref()
    }

    pub fn take(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        boots: &mut Boots,
        attachments: &mut dyn Attachments,
    ) {
        match &step.event {
            Event::EnclaveAttested(record) => {
                self.attest(inquiry, step, record, boots, attachments)
            }
            Event::PolicyLoaded(loaded) => self.load(inquiry, loaded),
            Event::VerifierNotice(notice) => self.notices.take(inquiry, notice),
            Event::RequestProcessed(_) | Event::SessionOpened(_) | Event::IdpSubmitted(_) => {
                self.finish(inquiry)
            }
            // The alerts and revocations that one notice causes stand before the next notice.
            _ => {}
        }
    }

    /// An attestation's policy and notices come before any request is served.
    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) {
        if let Some(entry) = self.unloaded.take() {
            inquiry.fail_at(
                entry,
                Code::PolicyMismatch,
                "the log does not hold the attested policy",
            );
        }
        self.notices.finish(inquiry);
    }

    fn attest(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        record: &EnclaveAttested<'_>,
        boots: &mut Boots,
        attachments: &mut dyn Attachments,
    ) {
        self.finish(inquiry);
        let (sequence, is_first) = (step.sequence, self.ids.is_empty());
        remember(&mut inquiry.outcome.grounds.operators, record.anchors.operator);
        inquiry.outcome.counts.attestations += 1;
        let repeated = "this attestation was used before";
        inquiry.require(self.ids.insert(record.attestation_id), Code::BootOutOfOrder, repeated);
        let version = record.log_version;
        let newer = format_args!("the log has version {version}; verify it with a newer program");
        inquiry.require(version <= LOG_VERSION, Code::EntryMalformed, newer);
        let service = check_anchors(inquiry, &record.anchors);

        let (mut claims, mut canonical) = (Vec::new(), Vec::new());
        let certificate = read_result(inquiry, record, &mut claims);
        check_instance(inquiry, record, certificate.as_ref(), is_first);
        let evidence = read_evidence(inquiry, record, attachments, &mut canonical);
        let (mut root_of_trust, mut image) = (RootOfTrust::None, None);
        if let Some((certificate, evidence)) = certificate.as_ref().zip(evidence) {
            match appraise(&evidence, &inquiry.trust, certificate.issued_at) {
                Ok(appraised) => {
                    check_binding(inquiry, record, certificate, &evidence, &appraised.binding);
                    check_label(inquiry, record, appraised.root_of_trust);
                    self.check_boot(inquiry, record, certificate, &appraised);
                    self.disclose(inquiry, &appraised);
                    root_of_trust = weigh(inquiry, &appraised, certificate);
                    image = appraised.reference;
                }
                Err(error) => {
                    inquiry.fail(Code::EvidenceRefused, format_args!("{}: {error}", error.code()))
                }
            }
        }
        if let Some(certificate) = &certificate {
            let witnessed = certificate.witnessed.size;
            let short = format_args!(
                "the verifier had already witnessed {witnessed} entries: the log was rolled back"
            );
            inquiry.require(witnessed <= sequence, Code::BootOutOfOrder, short);
            self.notices.expect(sequence, certificate);
            boots.attest(inquiry, step, record, certificate);
            certificate.keys.iter().for_each(|key| remember(&mut self.certified, key.public_key));
        }
        let weakest = &mut inquiry.outcome.root_of_trust;
        *weakest = if is_first { root_of_trust } else { root_of_trust.min(*weakest) };

        let policy_hash = record.cedar_policy_hash;
        self.unloaded = self.policy.is_none_or(|(_, hash)| hash != policy_hash).then_some(sequence);
        remember(&mut self.keys, record.public_key);
        remember(&mut self.verifiers, record.anchors.verifier);
        remember(&mut self.services, record.anchors.transparency.key);
        // A refused key is still followed, so that one fault does not bury the rest in findings.
        self.in_force = record.public_key.prepare().ok().map(|_| Attested {
            id: record.attestation_id,
            signatory: Signatory::new(record.public_key, record.label),
            expires_at: record.expires_at,
            policy_hash,
            service,
            root_of_trust,
            image,
        });
    }

    fn disclose(&mut self, inquiry: &mut Inquiry<'_>, appraised: &Appraised<'_>) {
        let new = appraised.caveat.map(|caveat| (caveat, appraised.reference.clone()));
        let Some((caveat, image)) = new.filter(|it| !self.caveats.contains(it)) else { return };
        let name = image.as_deref().unwrap_or_default();
        match caveat {
            Caveat::EnrolledFirmware(pcr) => inquiry.warn(
                Disclosure::FirmwareEnrolled,
                format_args!(
                    "nobody predicted the firmware of {name:?}: the operator took it as they \
                     found it, with PCR 0 at {}",
                    pcr.hex()
                ),
            ),
            Caveat::OpenSnpImage => inquiry.warn(
                Disclosure::SnpImageOpen,
                format_args!(
                    "the host of {name:?} could have read the signing key: nothing says that its \
                     firmware starts only measured code, or that it runs none of the host's ACPI code"
                ),
            ),
        }
        self.caveats.push((caveat, image));
    }

    fn check_boot(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        record: &EnclaveAttested<'_>,
        certificate: &KeyCertificate<'_>,
        appraised: &Appraised<'_>,
    ) {
        let Binding { boot_id: id, public_key: key, boot_counter: counter, .. } = appraised.binding;
        let boot = Boot { id, key, counter, machine: appraised.endorsement_id };
        let Some(before) = self.boot.replace(boot) else {
            self.counters.extend(boot.machine.map(|machine| (machine, counter)));
            return;
        };
        if record.renewal {
            return inquiry.require(before == boot, Code::BootOutOfOrder, "it renews another boot");
        }
        let counting = boot.machine.filter(|_| appraised.abilities.counts_boots);
        if let Some(last) = counting.and_then(|machine| self.counters.insert(machine, counter)) {
            let message = format_args!("the boot counter is {counter}, and it had reached {last}");
            inquiry.require(counter > last, Code::BootOutOfOrder, message);
        }
        let replaced =
            certificate.notices.iter().any(|notice| notice.kind == NoticeKind::MachineReplaced);
        let moved = "the instance moved to another machine, and the operator did not order that";
        inquiry.require(before.machine == boot.machine || replaced, Code::BootOutOfOrder, moved);
    }

    fn load(&mut self, inquiry: &mut Inquiry<'_>, loaded: &PolicyLoaded<'_>) {
        let PolicyLoaded { cedar_policy_hash: hash, version, policies, .. } = *loaded;
        let attested = self.in_force.as_ref().map(|attested| attested.policy_hash);
        let fields = [
            ("cedar_policy_hash", attested == Some(hash)),
            ("policies", PolicySet { version, policies }.hash() == hash),
        ];
        inquiry.compare(Code::PolicyMismatch, "the attested policy", &fields);
        let rises = self.policy.is_none_or(|(before, _)| version > before);
        inquiry.require(rises, Code::PolicyMismatch, "the policy's version does not rise");
        (self.policy, self.unloaded) = (Some((version, hash)), None);
    }
}

/// The root of trust that counts. Anyone can call a root hardware in a file, so that takes the
/// verifier's agreement, and a root that is a maker's or that the reader chose.
fn weigh(
    inquiry: &mut Inquiry<'_>,
    appraised: &Appraised<'_>,
    certificate: &KeyCertificate<'_>,
) -> RootOfTrust {
    let (claimed, is_chosen) = (appraised.root_of_trust, inquiry.trust.is_readers_own());
    let grounds = &mut inquiry.outcome.grounds;
    match appraised.reference.clone().filter(|_| appraised.is_release) {
        Some(release) => remember(&mut grounds.releases, release),
        None => grounds.has_unreleased_boot = true,
    }
    if claimed <= RootOfTrust::Emulated {
        return claimed;
    }
    let voucher = appraised.maker.or(is_chosen.then_some("a root that you added"));
    let Some(name) = voucher.filter(|_| certificate.root_of_trust == claimed) else {
        grounds.has_doubted_root = true;
        return RootOfTrust::Emulated;
    };
    let key_id = appraised.root.map_or(String::new(), |root| root.hex().to_string());
    remember(&mut grounds.roots, Party { name: name.into(), key_id });
    claimed
}

fn check_anchors(
    inquiry: &mut Inquiry<'_>,
    anchors: &Anchors<'_>,
) -> Option<(PublicKey, EntryRule)> {
    let trust = inquiry.trust;
    let identity = |service: TransparencyService<'_>| (service.key, service.entry_rule);
    let mut services = trust.transparency_services.iter().map(identity);
    let service = services.find(|service| *service == identity(anchors.transparency));
    for (party, trusted) in [
        ("an operator", trust.operator_keys.iter().any(|key| key == anchors.operator)),
        ("a verifier", trust.verifier_keys.iter().any(|key| key == anchors.verifier)),
        ("a transparency service", service.is_some()),
    ] {
        let message = format_args!("the enclave trusted {party} that the trust file does not list");
        inquiry.require(trusted, Code::AnchorsUntrusted, message);
    }
    service
}

fn read_result<'a>(
    inquiry: &mut Inquiry<'_>,
    record: &EnclaveAttested<'_>,
    claims: &'a mut Vec<u8>,
) -> Option<KeyCertificate<'a>> {
    let (code, verifier) = (Code::ResultUntrusted, record.anchors.verifier);
    if !inquiry.trust.verifier_keys.iter().any(|key| key == verifier) {
        let id = verifier.id();
        inquiry.fail(
            code,
            format_args!(
                "the key was certified by {id}, which is not a verifier in the trust file"
            ),
        );
        return None;
    }
    inquiry.outcome.counts.signatures += 1;
    let json = Jws::parse(record.result.as_bytes()).and_then(|token| {
        token.verify(
            TokenType::AttestationResult,
            &PublicKey::Ed25519(verifier),
            &mut Vec::new(),
            claims,
        )
    });
    let json = inquiry
        .accept(code, json.map_err(|error| format!("the verifier's result is refused: {error}")))?;
    let result: AttestationResult<'a> = inquiry.accept(code, json.decode())?;
    let (certificate, status) = (result.gec_key_certificate, result.submods.gec.ear_status);
    let fields = [
        ("eat_profile", result.eat_profile == EAR_PROFILE),
        ("attestation_id", record.attestation_id == certificate.attestation_id),
        ("public_key", record.public_key == certificate.public_key),
        ("gec_instance_id", record.gec_instance_id == certificate.gec_instance_id),
        ("evidence_hash", record.evidence_hash == certificate.evidence_hash),
        ("expires_at", record.expires_at == certificate.expires_at),
        ("root_of_trust", record.root_of_trust == certificate.root_of_trust),
    ];
    inquiry.compare(Code::AttestationMismatch, "the verifier's result", &fields);
    let earned = match status {
        EarStatus::Affirming => Some(Label::L3),
        EarStatus::None => Some(Label::L2),
        EarStatus::Warning | EarStatus::Contraindicated => None,
    };
    let message = format_args!(
        "the key is labelled {}, and the verifier's result is `{status}`",
        record.label
    );
    inquiry.require(earned == Some(record.label), Code::LabelMismatch, message);
    Some(certificate)
}

fn check_label(inquiry: &mut Inquiry<'_>, record: &EnclaveAttested<'_>, root: RootOfTrust) {
    let earned = if root == RootOfTrust::None { Label::L2 } else { Label::L3 };
    let message =
        format_args!("the key is labelled {}, and its evidence makes it {earned}", record.label);
    inquiry.require(record.label == earned, Code::LabelMismatch, message);
}

fn check_instance(
    inquiry: &mut Inquiry<'_>,
    record: &EnclaveAttested<'_>,
    certificate: Option<&KeyCertificate<'_>>,
    is_first: bool,
) {
    let (code, instance) = (Code::InstanceMismatch, record.gec_instance_id);
    let first = *inquiry.outcome.instance.get_or_insert(instance);
    inquiry.require(first == instance, code, format_args!("it is of another instance, {instance}"));
    if !is_first {
        return;
    }
    // The very first key may have been certified and then lost before it signed anything.
    let certified = certificate.iter().flat_map(|certificate| certificate.keys.iter());
    let mut keys = certified.map(|key| key.public_key).chain([record.public_key]);
    inquiry.require(
        keys.any(|key| key.id() == instance),
        code,
        "the instance is not named for its first key",
    );
    let listed = inquiry.trust.gec_instance_ids;
    let expected = listed.is_empty() || listed.iter().any(|id| id == instance);
    inquiry.require(
        expected,
        code,
        format_args!("the trust file does not list instance {instance}"),
    );
}

fn read_evidence<'a>(
    inquiry: &mut Inquiry<'_>,
    record: &EnclaveAttested<'_>,
    attachments: &mut dyn Attachments,
    canonical: &'a mut Vec<u8>,
) -> Option<Evidence<'a>> {
    let bytes = attachments.evidence(inquiry, record.attestation_id)?;
    let json =
        text::json(&bytes, canonical).ok().filter(|json| json.digest() == record.evidence_hash);
    let json = json.ok_or("the evidence was changed: it does not match `evidence_hash`");
    let json = inquiry.accept(Code::AttestationMismatch, json)?;
    let evidence = inquiry.accept(Code::EvidenceRefused, json.decode())?;
    attachments.evidence_copies(inquiry, record, &evidence);
    Some(evidence)
}

fn check_binding(
    inquiry: &mut Inquiry<'_>,
    record: &EnclaveAttested<'_>,
    certificate: &KeyCertificate<'_>,
    evidence: &Evidence<'_>,
    binding: &Binding<'_>,
) {
    let fields = [
        ("binding_hash", certificate.binding_hash == evidence.binding.digest()),
        ("public_key", record.public_key == binding.public_key),
        ("gec_instance_id", record.gec_instance_id == binding.gec_instance_id),
        ("boot_counter", record.boot_counter == binding.boot_counter),
        ("cedar_policy_hash", record.cedar_policy_hash == binding.cedar_policy_hash),
        ("kernel_version", record.kernel_version == binding.kernel_version),
        ("anchors", record.anchors.digest() == binding.anchors_hash),
    ];
    inquiry.compare(Code::AttestationMismatch, "the binding in the evidence", &fields);
}
