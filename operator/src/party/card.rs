//! A card as a file.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use gec_audit::document::Document;
use gec_os::file;
use gec_records::anchors::Witness;
use gec_records::card::{self, CARD_VERSION, CardKey, PartyRole};
use gec_records::json::{Encode, Json, List, Omit, Text};
use gec_records::key::{Ed25519, KeyId};
use gec_records::{Name, Time};
use serde_json::Value;

/// Who a party is, in public. The fields are those of [`card::Card`].
#[derive(Debug, Clone, PartialEq)]
pub struct Card {
    pub name: Name,
    pub role: PartyRole,
    pub keys: Vec<CardKey>,
    pub url: Option<String>,
    pub tls_root: Option<String>,
    pub log_key: Option<Ed25519>,
}

impl From<card::Card<'_>> for Card {
    fn from(card: card::Card<'_>) -> Self {
        Self {
            name: card.name,
            role: card.role,
            keys: card.keys.iter().collect(),
            url: card.url.0.map(str::to_owned),
            tls_root: card.tls_root.0.map(|pem| pem.to_string()),
            log_key: card.log_key.0,
        }
    }
}

impl Card {
    pub fn new(name: Name, role: PartyRole, key: Ed25519) -> Self {
        let keys = vec![CardKey { key, revoked_at: Omit::NONE }];
        Self { name, role, keys, url: None, tls_root: None, log_key: None }
    }

    /// For a witness that runs other software, from the verifier key that it publishes.
    pub fn of_witness(vkey: &str, url: &str) -> Result<Self> {
        let Witness { name, key } = Witness::from_vkey(vkey)
            .context("that is not the verifier key of an Ed25519 cosigner, NAME+HINT+KEY")?;
        Ok(Self { url: Some(url.into()), ..Self::new(name, PartyRole::Witness, key) })
    }

    pub fn read(path: &Path) -> Result<Self> {
        let document = Document::parse(path, file::read_text(path, 1 << 20)?)?;
        let not_one = || format!("{} is not a usable card", path.display());
        document.check(|json| json.decode::<card::Card<'_>>().map(drop)).with_context(not_one)?;
        let card: card::Card<'_> = Json::assume_canonical(&document.canonical)?.decode()?;
        card.check().map_err(|fault| anyhow!(fault)).with_context(not_one)?;
        Ok(card.into())
    }

    /// As [`Self::read`], for a card that must be of this role.
    pub fn read_as(path: &Path, role: PartyRole) -> Result<Self> {
        let card = Self::read(path)?;
        ensure!(card.role == role, "{} has the role `{}`, not `{role}`", path.display(), card.role);
        Ok(card)
    }

    pub fn to_value(&self) -> Result<Value> {
        let card = card::Card {
            version: CARD_VERSION,
            name: self.name,
            role: self.role,
            keys: List::new(&self.keys),
            url: Omit(self.url.as_deref()),
            tls_root: Omit(self.tls_root.as_deref().map(Text::new)),
            log_key: Omit(self.log_key),
        };
        card.check().map_err(|fault| anyhow!("that makes no usable card: {fault}"))?;
        Ok(serde_json::from_slice(&card.to_json())?)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        Ok(file::write(path, format!("{:#}\n", self.to_value()?))?)
    }

    /// The one in use.
    pub fn key(&self) -> Ed25519 {
        self.keys.last().map_or(Ed25519([0; 32]), |last| last.key)
    }

    pub fn add_key(&mut self, key: Ed25519) {
        if self.keys.iter().all(|own| own.key != key) {
            self.keys.push(CardKey { key, revoked_at: Omit::NONE });
        }
    }

    pub fn revoke(&mut self, id: KeyId, since: Time) -> Result<()> {
        ensure!(self.key().id() != id, "that key is in use; rotate it first");
        let Some(own) = self.keys.iter_mut().find(|own| own.key.id() == id) else {
            bail!("`{}` has had no key {id}", self.name);
        };
        own.revoked_at = own.revoked_at.0.map_or(since, |before| before.min(since)).into();
        Ok(())
    }

    /// Takes in what an earlier card of the same party said, so that no card undoes a revocation.
    pub(crate) fn succeed(&mut self, earlier: &Self) -> Result<()> {
        for old in earlier.keys.iter().rev() {
            match self.keys.iter_mut().find(|own| own.key == old.key) {
                Some(own) => {
                    own.revoked_at =
                        Omit(own.revoked_at.0.into_iter().chain(old.revoked_at.0).min())
                }
                None => self.keys.insert(0, *old),
            }
        }
        let is_stale =
            self.key() != earlier.key() && earlier.keys.iter().any(|old| old.key == self.key());
        ensure!(
            !is_stale,
            "that card of `{}` is older than the one you have; ask for their newest",
            self.name
        );
        Ok(())
    }
}

impl std::fmt::Display for Card {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} `{}`, key {}", self.role, self.name, self.key().id())
    }
}
