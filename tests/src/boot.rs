//! Booting, attesting and restoring the enclave, and the passing of time.

use gec_kia_verifier::Attested;
use gec_records::Digest;
use gec_records::attestation::KeyOrigin;
use gec_records::key::{KeyId, Signer};
use gec_records::wire::Command;
use serde_json::{Value, json};

use crate::{Bench, Guest, RESULT_SECONDS, Refusal, canonical, key, merged, sign};

/// What the runtime hands the core at boot.
#[derive(Clone)]
pub struct Image {
    pub seed: [u8; 32],
    pub key_origin: KeyOrigin,
    pub instance: Option<KeyId>,
    pub attested: bool,
    pub anchors_hash: Digest,
    pub anchors: Vec<u8>,
    /// The operator's token.
    pub policy: String,
}

impl Image {
    pub fn new(policies: &str) -> Self {
        let anchors = canonical(&json!({
            "version": 1,
            "operator": key("operator").public().to_string(),
            "verifier": key("verifier").public().to_string(),
            "transparency": crate::transparency_service(),
        }));
        let mut image = Self {
            seed: Digest::of(b"gec").0,
            key_origin: KeyOrigin::Generated,
            instance: None,
            attested: false,
            anchors_hash: Digest::of(&anchors),
            anchors,
            policy: String::new(),
        };
        image.set_policy(1, policies);
        image
    }

    pub fn set_policy(&mut self, version: u64, policies: &str) {
        let claims = json!({"version": version, "policies": policies});
        self.policy = sign("gec-policy+jwt", "operator", &key("operator"), &claims);
    }

    /// The enclave's own key, for a test that forges what only the enclave could sign.
    pub fn signer(&self) -> Signer {
        Signer::from_seed(&self.seed)
    }
}

impl Bench {
    /// Has the verifier appraise fresh evidence. The enclave is not shown the result.
    pub fn appraise(&mut self) -> Attested {
        let nonce = self.verifier.challenge(&[], &[], self.now).unwrap().nonce;
        let attest = Command::Attest { nonce, id_object: &[], encrypted_secret: &[] };
        let evidence = self.command(attest).unwrap();
        let attested = self.verifier.attest(&evidence, &[], self.now).expect("the appraisal");
        self.attachments.insert(Digest::of(&evidence), evidence);
        (self.image.key_origin, self.image.instance) = (KeyOrigin::Unsealed, Some(self.instance));
        attested
    }

    /// Gets the enclave a new result. Returns the ALE-007s that came with it, not yet handed over.
    pub fn attest(&mut self) -> Result<Vec<String>, Refusal> {
        let Attested { result, ales } = self.appraise();
        self.command(Command::Certify { result: result.as_bytes() })?;
        self.attested_at = self.now;
        Ok(ales)
    }

    /// Renews the result, and hands over any ALE-007.
    pub fn renew(&mut self) {
        for ale in self.attest().expect("the result is accepted") {
            self.hand_over(&ale);
        }
    }

    /// Ends this boot and starts another from [`Self::image`], up to its certification.
    pub fn reboot(&mut self) -> Result<(), Refusal> {
        self.guest = Guest::boot(&self.image)?;
        self.attest().map(drop)
    }

    /// Restores `snapshot` if there is one, replays the journal from entry `from`, and resumes.
    pub fn resume(&mut self, snapshot: &[u8], from: usize, note: &[u8]) -> Result<(), Refusal> {
        if !snapshot.is_empty() {
            self.command(Command::Restore { snapshot })?;
        }
        self.command(Command::Replay { entries: &self.lines(from) })?;
        self.command(Command::Resume { checkpoint: note }).map(drop)
    }

    /// Restarts, and replays the whole log.
    pub fn restart(&mut self) {
        self.restart_from(&(Vec::new(), 0));
    }

    pub fn restart_from(&mut self, (snapshot, size): &(Vec<u8>, usize)) {
        let note = self.checkpoint();
        self.reboot().expect("the image boots");
        self.resume(snapshot, *size, &note).expect("the log resumes");
        self.offer_keys();
        self.offer_intents();
        self.settle();
    }

    /// A snapshot, and the number of entries that it stands for.
    pub fn snapshot(&mut self) -> (Vec<u8>, usize) {
        (self.command(Command::Snapshot).unwrap(), self.entries.len())
    }

    /// Gives the verifier an order that the operator has signed.
    pub fn order(&mut self, kind: &str, fields: Value) {
        let claims = json!({
            "kind": kind,
            "jti": self.new_id(),
            "iat": self.now.seconds(),
            "gec_instance_id": self.instance.to_string(),
            "reason": "a test",
        });
        let token = sign("gec-order+jwt", "operator", &key("operator"), &merged(claims, fields));
        self.verifier.order(&token, self.now).expect("the order is obeyed");
    }

    /// Has the next boot generate a key, as after an upgrade.
    pub fn discard_key(&mut self) {
        self.image.seed = Digest::of(&self.image.seed).0;
        self.image.key_origin = KeyOrigin::Generated;
    }

    /// Restarts with a new key, on the operator's order.
    pub fn rotate_key(&mut self) {
        self.order("replace_machine", json!({}));
        self.discard_key();
        self.restart();
    }

    /// Moves the clock, and does nothing else.
    pub fn skip(&mut self, seconds: u64) {
        self.now = self.now.plus_seconds(seconds);
        self.guest.uptime += seconds * 1000;
    }

    /// Moves the clock, renewing the result in time, and then does what has fallen due.
    pub fn wait(&mut self, seconds: u64) {
        let end = self.now.plus_seconds(seconds);
        while self.verifier_is_up && self.attested_at.plus_seconds(RESULT_SECONDS) <= end {
            self.skip(self.attested_at.plus_seconds(RESULT_SECONDS - 1).seconds_since(self.now));
            self.renew();
        }
        self.skip(end.seconds_since(self.now));
        self.command(Command::Tick).unwrap();
        self.settle();
    }

    /// Lets the result expire, which begins an R-3 flow.
    pub fn lapse(&mut self) {
        self.skip(self.attested_at.plus_seconds(RESULT_SECONDS).seconds_since(self.now));
        self.command(Command::Tick).unwrap();
        self.settle();
    }
}
