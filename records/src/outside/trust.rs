//! The trust file.

use super::card::{Card, PartyRole};
use super::release::Release;
use crate::anchors::{RootOfTrust, TransparencyService};
use crate::json::{List, Omit, Text};
use crate::key::{Ed25519, KeyId};
use crate::{Base64, Time};

/// What `gec init` writes. It is the operator's word throughout.
pub const TRUST_VERSION: u64 = 1;
/// What a reader writes for themselves, from cards and releases.
pub const OWN_TRUST_VERSION: u64 = 2;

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
        /// Whose the keys are. A key that is on no card counts as the operator's.
        parties: List<'a, Card<'a>>,
        releases: List<'a, Release<'a>>,
        /// How many of the witnesses among `parties` must cosign. By default, more than half.
        witness_threshold: Omit<u64>,
    }

    struct AttestationRoot<'a> {
        root_of_trust: RootOfTrust,
        /// PEM: the roots that vouch for machines, with any intermediates, VCEKs and CRLs.
        certificates: Text<'a>,
        /// Besides Microsoft's: each a launch measurement, or the digest of an ID key, in hex.
        paravisors: Omit<List<'a, &'a str>>,
    }

    struct ApprovedImage<'a> {
        /// A signed CoRIM.
        corim: Base64<'a>,
        /// Evidence from after this time no longer matches the image.
        withdrawn_at: Omit<Time>,
    }
}

impl<'a> Trust<'a> {
    /// Says what is wrong with a file that cannot be used. The version has been checked.
    pub fn check(&self) -> Result<(), &'static str> {
        let names_parties = !self.parties.is_empty() || !self.releases.is_empty();
        if self.version == TRUST_VERSION && (names_parties || self.witness_threshold.0.is_some()) {
            return Err("version 1 has no `parties`, `releases` or `witness_threshold`");
        }
        self.parties.iter().try_for_each(|card| card.check())?;
        let holders = |key| self.parties.iter().filter(|card| card.find(key).is_some()).count();
        if self.parties.iter().flat_map(|card| card.keys.iter()).any(|own| holders(own.key) > 1) {
            return Err("two cards have the same key, so they are not two parties");
        }
        let witnesses = self.cards(PartyRole::Witness).count() as u64;
        match self.witness_threshold.0 {
            Some(threshold) if !(1..=witnesses).contains(&threshold) => {
                Err("`witness_threshold` must be from 1 to the number of witnesses")
            }
            _ => Ok(()),
        }
    }

    /// Whether its reader wrote it, and not the operator.
    pub fn is_readers_own(&self) -> bool {
        self.version > TRUST_VERSION
    }

    pub fn cards(&self, role: PartyRole) -> impl Iterator<Item = Card<'a>> + use<'a> {
        self.parties.iter().filter(move |card| card.role == role)
    }

    /// The party of that role that has this key.
    pub fn holder(&self, role: PartyRole, key: Ed25519) -> Option<Card<'a>> {
        self.cards(role).find(|card| card.find(key).is_some())
    }

    pub fn revoked_at(&self, key: Ed25519) -> Option<Time> {
        self.parties.iter().find_map(|card| card.find(key)?.revoked_at.0)
    }

    pub fn witnesses_needed(&self) -> u64 {
        let count = self.cards(PartyRole::Witness).count() as u64;
        self.witness_threshold.0.unwrap_or(count.min((count / 2).saturating_add(1)))
    }
}
