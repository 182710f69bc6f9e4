//! A trust file that its reader writes, from the cards and releases that they choose.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use gec_attestation::encoding;
use gec_attestation::x509::{Bundle, Certificate};
use gec_audit::document::{self, Document};
use gec_os::file;
use gec_qemu::Release;
use gec_records::anchors::{
    OWN_TRUST_VERSION, RootOfTrust, TRUST_VERSION, TransparencyService, Trust,
};
use gec_records::card::PartyRole;
use gec_records::json::{Encode, Json};
use gec_records::key::{Ed25519, KeyId, PublicKey};
use gec_records::scitt::EntryRule;
use serde_json::{Value, json};

use super::Card;
use crate::staging::{self, Turn};

const LIMIT: u64 = 8 << 20;

/// Nothing is written but by [`Self::change`].
pub struct TrustFile {
    path: PathBuf,
    value: Value,
    /// Whether a card may drop keys of the earlier one, which are then trusted no more.
    pub replaces: bool,
}

/// The name by which the log knows the transparency service of this card. It outlasts a rotation.
pub fn service_uri(card: &Card) -> String {
    format!("urn:gec:transparency:{}", card.keys.first().map_or(card.key(), |first| first.key).id())
}

fn read(path: &Path) -> Result<Value> {
    let document = Document::parse(path, file::read_text(path, LIMIT)?)?;
    document.check(document::TRUST)?;
    Ok(document.value()?)
}

impl TrustFile {
    /// A file that does not exist yet is empty.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_from(path, OWN_TRUST_VERSION)
    }

    fn open_from(path: &Path, oldest: u64) -> Result<Self> {
        let value = if path.exists() {
            read(path)?
        } else {
            json!({"version": OWN_TRUST_VERSION, "allow_unattested": false})
        };
        ensure!(
            value["version"].as_u64().is_some_and(|it| (oldest..=OWN_TRUST_VERSION).contains(&it)),
            "{} is of version {}, and this writes version {OWN_TRUST_VERSION}. Version 1 is an operator's: \
             name a file of your own with --file",
            path.display(),
            value["version"]
        );
        Ok(Self { path: path.to_owned(), value, replaces: false })
    }

    /// Opens, changes and saves a file that a service may be reading, and others changing.
    pub fn change<T>(path: &Path, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        Self::change_from(path, OWN_TRUST_VERSION, change)
    }

    /// As [`Self::change`], for roots and paravisors, which an operator's file takes too.
    pub fn change_roots<T>(path: &Path, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        Self::change_from(path, TRUST_VERSION, change)
    }

    fn change_from<T>(
        path: &Path,
        oldest: u64,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let folder = std::path::absolute(path)?.with_file_name("");
        let _turn = Turn::wait(&folder)?;
        ensure!(
            !staging::is_committed(&folder),
            "a change to {} was interrupted, and would overwrite this one; `gec party card --dir` \
             with that directory finishes it",
            folder.display()
        );
        let mut file = Self::open_from(path, oldest)?;
        let result = change(&mut file)?;
        file.save_as(path).map(|()| result)
    }

    pub fn with<T>(&self, read: impl FnOnce(&Trust<'_>) -> T) -> Result<T> {
        let mut canonical = Vec::new();
        let trust: Trust<'_> =
            Json::parse(self.value.to_string().as_bytes(), &mut canonical)?.decode()?;
        trust.check().map_err(|fault| anyhow!("{}: {fault}", self.path.display()))?;
        Ok(read(&trust))
    }

    pub(super) fn save_as(&self, path: &Path) -> Result<()> {
        self.with(|_| ())?;
        Ok(file::write(path, format!("{:#}\n", self.value))?)
    }

    pub fn cards(&self, role: PartyRole) -> Result<Vec<Card>> {
        self.with(|trust| trust.cards(role).map(Card::from).collect())
    }

    /// A card, a release's directory, or an operator's trust file. Returns what it was, in words.
    pub fn add(&mut self, path: &Path) -> Result<String> {
        if path.is_dir() {
            return self.add_release(&Release::open(path)?);
        }
        let value = Document::parse(path, file::read_text(path, LIMIT)?)?.value()?;
        match value.get("operator_keys") {
            Some(_) => Ok(self.import(&read(path)?)),
            None => self.add_card(Card::read(path)?),
        }
    }

    /// It takes the place of an earlier card with the same role and name.
    pub fn add_card(&mut self, mut card: Card) -> Result<String> {
        let earlier = self.cards(card.role)?.into_iter().find(|other| other.name == card.name);
        let note = earlier.map_or(Ok(String::new()), |it| self.supersede(it, &mut card))?;
        let value = card.to_value()?;
        self.list("parties")
            .retain(|it| (&it["role"], &it["name"]) != (&value["role"], &value["name"]));
        self.list("parties").push(value);
        for key in card.keys.iter().map(|own| own.key) {
            match card.role {
                PartyRole::Operator => self.push("operator_keys", json!(key.to_string())),
                PartyRole::Verifier => self.push("verifier_keys", json!(key.to_string())),
                PartyRole::Transparency => {
                    let (uri, key) = (&service_uri(&card), PublicKey::Ed25519(key));
                    let service =
                        TransparencyService { uri, key, entry_rule: EntryRule::StatementHash };
                    self.push("transparency_services", serde_json::from_slice(&service.to_json())?);
                }
                PartyRole::Witness | PartyRole::Approver | PartyRole::Agent => {}
            }
        }
        Ok(format!("{card}{note}"))
    }

    /// A party's own cards list every key that it has had, so of two that disagree one is not its own.
    fn supersede(&mut self, mut earlier: Card, card: &mut Card) -> Result<String> {
        let (before, uri) = (earlier.key(), service_uri(&earlier));
        let unlisted = |key: &Ed25519| card.keys.iter().all(|own| own.key != *key);
        let dropped: Vec<_> = earlier.keys.iter().map(|old| old.key).filter(unlisted).collect();
        let ids = dropped.iter().map(|key| key.id().to_string()).collect::<Vec<_>>().join(", ");
        if self.replaces && !dropped.is_empty() {
            earlier.keys.retain(|old| !dropped.contains(&old.key));
            card.succeed(&earlier)?;
            for list in ["operator_keys", "verifier_keys"] {
                self.list(list).retain(|key| dropped.iter().all(|old| *key != old.to_string()));
            }
            self.list("transparency_services").retain(|service| service["uri"] != uri);
            return Ok(format!(", and no longer {ids}"));
        }
        card.succeed(&earlier)?;
        ensure!(
            dropped.is_empty(),
            "the card that you have of `{}` lists {ids}, and this one does not. Ask them which is \
             theirs; --replace takes this one and stops trusting that key",
            card.name
        );
        Ok(if before == card.key() { String::new() } else { format!(", after {}", before.id()) })
    }

    pub fn add_release(&mut self, release: &Release) -> Result<String> {
        let described: Value = serde_json::from_slice(&release.describe()?)?;
        let commit =
            described["commit"].as_str().map_or("no commit".into(), |id| format!("commit {id:?}"));
        let is_same = |it: &Value| {
            ["events", "initramfs", "kernel_parameters"].iter().all(|m| it[m] == described[m])
        };
        if !self.list("releases").iter().any(is_same) {
            self.list("releases").push(described);
        }
        Ok(format!("release {:?}, which names {commit}", release.name()))
    }

    /// Certificates and CRLs that vouch for machines, and what the reader takes them to stand for.
    /// What a listed root has issued, such as a VCEK or a CRL, joins that root's entry.
    pub fn add_root(&mut self, path: &Path, root_of_trust: RootOfTrust) -> Result<String> {
        ensure!(
            root_of_trust != RootOfTrust::None,
            "a root stands for `emulated`, `provider`, `tpm` or `sev-snp`"
        );
        let mut new =
            Bundle::read(&file::read(path, LIMIT)?).with_context(|| path.display().to_string())?;
        let top = new.certificates.iter().find(|it| it.issuer() == it.subject());
        let (mut joined, first) =
            (false, top.or(new.certificates.first()).map(Certificate::subject));
        let bundle_of =
            |entry: &Value| Bundle::read(entry["certificates"].as_str()?.as_bytes()).ok();
        // A root stands for one thing, so it leaves any other entry, with all that it has issued.
        let mut others = Vec::new();
        for mut entry in std::mem::take(self.list("attestation_roots")) {
            let listed =
                bundle_of(&entry).filter(|_| entry["root_of_trust"] != root_of_trust.as_str());
            if let Some(mut listed) = listed
                && new.take_over(&mut listed)
            {
                if !listed.certificates.iter().any(Certificate::is_authority) {
                    continue;
                }
                entry["certificates"] = listed.to_pem()?.into();
            }
            others.push(entry);
        }
        *self.list("attestation_roots") = others;
        let certificates = new.to_pem()?;
        for entry in self.roots_of(root_of_trust) {
            if let Some(mut listed) = bundle_of(entry).filter(|it| it.is_above(&new)) {
                listed.add(new.clone());
                (entry["certificates"], joined) = (listed.to_pem()?.into(), true);
            }
        }
        if !joined {
            ensure!(
                new.certificates.iter().any(Certificate::is_authority),
                "no root that is listed as `{root_of_trust}` issued {}; add its chain first",
                path.display()
            );
            let entry = json!({"root_of_trust": root_of_trust, "certificates": certificates});
            self.push("attestation_roots", entry);
        }
        Ok(match first {
            Some(first) if joined => format!("{first:?}, under a root listed as `{root_of_trust}`"),
            Some(first) => format!("root {first:?}, as `{root_of_trust}`"),
            None => format!("the CRL of a root listed as `{root_of_trust}`"),
        })
    }

    /// Takes the code with this measurement, or under the ID key with this digest, for Azure's.
    pub fn add_paravisor(&mut self, pin: &str) -> Result<String> {
        let bytes = encoding::hex(pin).ok().filter(|it| it.len() == 48 && *it != [0; 48]);
        let bytes = bytes.context("a paravisor is named by 96 hex digits, not all of them zero")?;
        let pin = json!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
        let mut is_listed = false;
        for kind in [RootOfTrust::SevSnp, RootOfTrust::Emulated] {
            for entry in self.roots_of(kind) {
                let others = entry["paravisors"].as_array().into_iter().flatten();
                entry["paravisors"] =
                    others.filter(|it| **it != pin).chain([&pin]).cloned().collect();
                is_listed = true;
            }
        }
        ensure!(is_listed, "add AMD's certificates first, with --root FILE --as sev-snp");
        Ok(format!("the paravisor {pin}"))
    }

    fn roots_of(&mut self, kind: RootOfTrust) -> impl Iterator<Item = &mut Value> {
        let all = self.list("attestation_roots").iter_mut();
        all.filter(move |entry| entry["root_of_trust"] == kind.as_str())
    }

    pub fn add_instance(&mut self, instance: KeyId) -> String {
        self.push("gec_instance_ids", json!(instance.to_string()));
        format!("instance {instance}")
    }

    pub fn set_witness_threshold(&mut self, threshold: u64) -> String {
        self.value["witness_threshold"] = threshold.into();
        format!("a threshold of {threshold} witnesses")
    }

    pub fn allow_unattested(&mut self) -> String {
        self.value["allow_unattested"] = true.into();
        "enclaves that have no evidence".into()
    }

    /// What comes this way stays on no card, and so on the operator's word. No root comes as
    /// hardware, and its keys go first, since the last of a list is taken to be in use.
    fn import(&mut self, theirs: &Value) -> String {
        for name in [
            "operator_keys",
            "verifier_keys",
            "transparency_services",
            "images",
            "gec_instance_ids",
        ] {
            let own = self.list(name);
            let new =
                theirs[name].as_array().into_iter().flatten().filter(|item| !own.contains(item));
            *own = new.chain(own.iter()).cloned().collect();
        }
        for root in theirs["attestation_roots"].as_array().into_iter().flatten() {
            let certificates = &root["certificates"];
            if self.list("attestation_roots").iter().all(|own| own["certificates"] != *certificates)
            {
                self.push(
                    "attestation_roots",
                    json!({"root_of_trust": "emulated", "certificates": certificates}),
                );
            }
        }
        "the keys, images and instances of an operator's trust file, on the operator's word".into()
    }

    fn list(&mut self, name: &str) -> &mut Vec<Value> {
        let list = &mut self.value[name];
        if !list.is_array() {
            *list = json!([]);
        }
        list.as_array_mut().expect("it has just been made an array")
    }

    fn push(&mut self, name: &str, item: Value) {
        let list = self.list(name);
        list.extend((!list.contains(&item)).then_some(item));
    }
}
