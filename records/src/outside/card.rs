//! A party's card: the one public file that it hands to the others.

use crate::json::{List, Omit, Text};
use crate::key::Ed25519;
use crate::{Name, Time};

pub const CARD_VERSION: u64 = 1;

vocabulary! {
    enum PartyRole {
        Operator = "operator",
        Verifier = "verifier",
        Witness = "witness",
        Transparency = "transparency",
        Approver = "approver",
        Agent = "agent",
    }
}

record! {
    struct Card<'a> {
        version: u64,
        name: Name,
        role: PartyRole,
        /// Every key that it has had, ending with the one in use.
        keys: List<'a, CardKey>,
        /// Where it serves, and the PEM of the authority of its TLS certificate.
        url: Omit<&'a str>,
        tls_root: Omit<Text<'a>>,
        /// An operator's: the key by which witnesses know its logs.
        log_key: Omit<Ed25519>,
    }

    struct CardKey {
        key: Ed25519,
        /// It may have been in other hands from this time on.
        revoked_at: Omit<Time>,
    }
}

impl Card<'_> {
    pub fn key(&self) -> Option<Ed25519> {
        self.keys.iter().last().filter(|last| last.revoked_at.0.is_none()).map(|last| last.key)
    }

    pub fn find(&self, key: Ed25519) -> Option<CardKey> {
        self.keys.iter().find(|own| own.key == key)
    }

    /// Says what is wrong with a card that nobody should take.
    pub fn check(&self) -> Result<(), &'static str> {
        let serves =
            matches!(self.role, PartyRole::Verifier | PartyRole::Witness | PartyRole::Transparency);
        let faults = [
            (self.version != CARD_VERSION, "its `version` is not 1, so it needs a newer gec"),
            (self.key().is_none(), "the last of its `keys` must be one that is not revoked"),
            (self.keys.iter().any(|own| own.key.prepare().is_err()), "a key is not Ed25519"),
            (serves && self.url.0.is_none(), "a service's card needs a `url`"),
            (self.name.as_str().contains(['+', '*']), "its `name` may have no `+` or `*`"),
        ];
        faults.into_iter().find(|(found, _)| *found).map_or(Ok(()), |(_, fault)| Err(fault))
    }
}
