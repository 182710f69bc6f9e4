//! The other parties, as a deployment knows them: by their cards.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use gec_os::{file, keyfile};
use gec_records::Name;
use gec_records::anchors::{Anchors, TransparencyService, WITNESSING_VERSION, Witness};
use gec_records::buffer::collect;
use gec_records::card::PartyRole;
use gec_records::checkpoint::{Checkpoint, Origin};
use gec_records::json::{Encode, Json};
use gec_records::key::{KeyId, PublicKey};
use gec_records::request::ROOT_OPERATOR;
use gec_records::scitt::EntryRule;
use serde_json::{Value, json};

use super::{ANCHORS, CONFIG, Deployment, HOST, TRANSPARENCY, VERIFIER};
use crate::party::{self, CARD, Card, service_uri};

pub(super) const CARDS: &str = "cards";
pub(crate) const LOG_KEY: &str = "log-key.pem";
const WINDOW_SECONDS: u64 = 30;

/// Whom the anchors are to name, besides those that they do.
#[derive(Default)]
pub struct Anchoring {
    /// Of a verifier, a transparency service and witnesses.
    pub cards: Vec<Card>,
    pub dropped_witnesses: Vec<Name>,
    /// By default it stays, or if the number of witnesses changes, is more than half of them.
    pub threshold: Option<u64>,
    pub window_seconds: Option<u64>,
}

impl Anchoring {
    pub(crate) fn card(&self, role: PartyRole) -> Option<&Card> {
        self.cards.iter().rfind(|card| card.role == role)
    }

    /// Changes `anchors`, and refuses a result that no enclave would boot with.
    pub(crate) fn apply(&self, anchors: &mut Value) -> Result<()> {
        let mut witnesses =
            anchors["witnessing"]["witnesses"].as_array().cloned().unwrap_or_default();
        let before = witnesses.len();
        for name in &self.dropped_witnesses {
            let place = witnesses.iter().position(|it| it["name"] == name.as_str());
            witnesses
                .remove(place.with_context(|| format!("the anchors name no witness `{name}`"))?);
        }
        for card in &self.cards {
            let value = |record: &dyn Encode| serde_json::from_slice::<Value>(&record.to_json());
            match card.role {
                PartyRole::Verifier => anchors[VERIFIER] = value(&card.key())?,
                PartyRole::Transparency => {
                    let (uri, key) = (&service_uri(card), PublicKey::Ed25519(card.key()));
                    anchors[TRANSPARENCY] = value(&TransparencyService {
                        uri,
                        key,
                        entry_rule: EntryRule::StatementHash,
                    })?;
                }
                PartyRole::Witness => {
                    let new = value(&Witness { name: card.name, key: card.key() })?;
                    match witnesses.iter_mut().find(|it| it["name"] == new["name"]) {
                        Some(old) => *old = new,
                        None => witnesses.push(new),
                    }
                }
                role => bail!("the anchors have no place for the {role} `{}`", card.name),
            }
        }
        let (count, old) = (witnesses.len() as u64, &anchors["witnessing"]);
        let kept = old["threshold"].as_u64().filter(|_| witnesses.len() == before);
        anchors["witnessing"] = json!({
            "threshold": self.threshold.or(kept).unwrap_or(count.min(count / 2 + 1)),
            "window_seconds": self.window_seconds.or(old["window_seconds"].as_u64()).unwrap_or(WINDOW_SECONDS),
            "witnesses": witnesses,
        });
        anchors["version"] = WITNESSING_VERSION.into();
        let mut canonical = Vec::new();
        let read: Anchors<'_> =
            Json::parse(anchors.to_string().as_bytes(), &mut canonical)?.decode()?;
        read.check().map_err(|fault| anyhow!(fault))
    }
}

fn card_name(role: PartyRole, name: Name) -> String {
    format!("{CARDS}/{role}.{}.json", name.as_str().replace('/', "%2F"))
}

impl Deployment {
    pub(crate) fn card_path(&self, role: PartyRole, name: Name) -> PathBuf {
        self.path(card_name(role, name))
    }

    /// The card that was accepted last from this party.
    pub fn card_of(&self, role: PartyRole, name: Name) -> Result<Option<Card>> {
        let path = self.card_path(role, name);
        path.exists().then(|| Card::read(&path)).transpose()
    }

    pub(crate) fn keep_card(&self, card: &Card) -> Result<()> {
        file::create_directory(self.target(CARDS)?)?;
        card.write(&self.target(card_name(card.role, card.name))?)
    }

    /// Keeps the cards of services, and points the configuration at them. The anchors come after.
    pub(crate) fn reach(&mut self, anchoring: &Anchoring) -> Result<()> {
        for card in &anchoring.cards {
            party::connect(card)?;
            self.keep_card(card)?;
        }
        for (role, table) in
            [(PartyRole::Verifier, VERIFIER), (PartyRole::Transparency, TRANSPARENCY)]
        {
            let Some(card) = anchoring.card(role) else { continue };
            let ca = format!("{CARDS}/{table}-ca.pem");
            if let Some(pem) = &card.tls_root {
                file::write(self.target(&ca)?, pem)?;
            }
            let settings = [
                ("embedded", Some(json!(false))),
                ("url", Some(json!(card.url))),
                ("ca", card.tls_root.as_ref().map(|_| json!(ca))),
            ];
            let text = set_in_table(&self.path(CONFIG), table, &settings)?;
            // It may hold a database's password.
            file::write_secret(self.target(CONFIG)?, text)?;
        }
        // An outside verifier enrols only an instance that it was told of, so a new one must wait.
        if anchoring.card(PartyRole::Verifier).is_some() && !self.files().checkpoint().exists() {
            let files = gec_host::Files::in_directory(self.target(HOST)?);
            file::create_directory(files.directory())?;
            file::write(files.joining(), "")?;
        }
        self.config = Self::read_config(&self.path(CONFIG))?;
        Ok(())
    }

    /// Lists in the trust file whom the anchors name.
    pub(crate) fn trust_anchors(&self) -> Result<()> {
        self.with_anchors(|anchors| {
            self.trust("operator_keys", &anchors.operator)?;
            self.trust("verifier_keys", &anchors.verifier)?;
            self.trust("transparency_services", &anchors.transparency)
        })??;
        if self.with_anchors(|anchors| anchors.threshold() > 0)? {
            self.log_key()?;
        }
        Ok(())
    }

    fn log_key(&self) -> Result<gec_records::key::Ed25519> {
        let path = self.path(LOG_KEY);
        let key = match path.exists() {
            true => keyfile::load(path),
            false => keyfile::create(self.target(LOG_KEY)?),
        };
        Ok(key?.public())
    }

    /// The operator's card, brought up to date and written. It keeps its name unless given one.
    pub fn own_card(&self, name: Option<Name>) -> Result<Card> {
        let (path, operator) = (self.path(CARD), self.operator()?.signer.public());
        let keys: Vec<_> = self.with_trust(|trust| trust.operator_keys.iter().collect())?;
        let mut card = match path.exists() {
            true => Card::read(&path)?,
            false => Card::new(
                ROOT_OPERATOR,
                PartyRole::Operator,
                keys.first().copied().unwrap_or(operator),
            ),
        };
        keys.into_iter().for_each(|key| card.add_key(key));
        card.name = name.unwrap_or(card.name);
        card.url = Some(self.config.host.url.clone());
        card.tls_root = Some(file::read_text(self.ca(), 1 << 20)?);
        card.log_key = Some(self.log_key()?);
        card.write(&path).map(|()| card)
    }

    /// The instance, even while it waits to be enrolled.
    pub fn instance_or_waiting(&self) -> Option<KeyId> {
        let waiting = || std::fs::read_to_string(self.files().joining()).ok()?.parse().ok();
        self.instance().ok().or_else(waiting)
    }

    /// What a witness that runs other software is told of this log. None before its first boot.
    pub fn log_vkey(&self) -> Result<Option<String>> {
        let Some(instance) = self.instance_or_waiting() else { return Ok(None) };
        let note = self.files().last_checkpoint()?.unwrap_or_default();
        let origin =
            Checkpoint::parse(&note).map_or(Origin { instance, epoch: 0 }, |it| it.origin());
        let key = self.log_key()?;
        Ok(Some(String::from_utf8(collect(|out| origin.write_vkey(&key, out)))?))
    }

    pub(crate) fn witnesses(&self) -> gec_host::Witnesses {
        let deployment = self.clone();
        let connect = move |name| {
            let card = deployment.card_of(PartyRole::Witness, name)?;
            party::connect(&card.with_context(|| {
                format!("{ANCHORS} names `{name}`, and {CARDS}/ has no card of it")
            })?)
        };
        gec_host::Witnesses {
            log_key: self.path(LOG_KEY),
            connect: Box::new(move |name| {
                connect(name).map_err(|why| gec_host::Error::Stored(format!("{why:#}")))
            }),
        }
    }
}

/// Sets or removes keys of one table, and leaves the rest of the file as its owner wrote it.
fn set_in_table(path: &Path, table: &str, settings: &[(&str, Option<Value>)]) -> Result<String> {
    let (text, header) = (file::read_text(path, 1 << 16)?, format!("[{table}]"));
    let key_of = |line: &str| line.split(['=', '#']).next().unwrap_or_default().trim().to_owned();
    let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
    let start = lines.iter().position(|line| key_of(line) == header);
    let start = start.with_context(|| format!("{} has no line `{header}`", path.display()))? + 1;
    for (name, value) in settings {
        let mut own = lines[start..].iter().take_while(|line| !key_of(line).starts_with('['));
        let place = own.position(|line| key_of(line) == *name).map(|at| start + at);
        let old = place.map_or(start..start, |at| at..at + 1);
        lines.splice(old, value.as_ref().map(|value| format!("{name} = {value}")));
    }
    Ok(lines.join("\n") + "\n")
}
