//! The files that say whom to trust: the trust file, the anchors and the signed policy.

use anyhow::{Context, Result, anyhow};
use gec_os::file;
use gec_records::Digest;
use gec_records::anchors::{Anchors, PolicySet, Trust};
use gec_records::json::{Encode, Json, Text};
use gec_records::jws::{self, Jws, TokenType};
use gec_records::key::KeyId;
use serde_json::Value;

use super::{ANCHORS, Deployment, POLICY, TRUST};
use gec_audit::document::{self, Document};

const LIMIT: u64 = 8 << 20;

impl Deployment {
    /// The trust file or the anchors, in canonical form. A mistake is reported with its line.
    pub(crate) fn read_json(&self, name: &str) -> Result<Vec<u8>> {
        let path = self.path(name);
        let file = Document::parse(&path, file::read_text(&path, LIMIT)?)?;
        file.check(if name == TRUST { document::TRUST } else { document::ANCHORS })?;
        Ok(file.canonical)
    }

    /// The trust file as it is written.
    pub fn trust_text(&self) -> Result<String> {
        Ok(file::read_text(self.path(TRUST), LIMIT)?)
    }

    pub fn with_trust<T>(&self, read: impl FnOnce(&Trust<'_>) -> T) -> Result<T> {
        let text = self.read_json(TRUST)?;
        Ok(read(&Json::assume_canonical(&text)?.decode().context(TRUST)?))
    }

    pub fn with_anchors<T>(&self, read: impl FnOnce(&Anchors<'_>) -> T) -> Result<T> {
        let text = self.read_json(ANCHORS)?;
        Ok(read(&Json::assume_canonical(&text)?.decode().context(ANCHORS)?))
    }

    pub fn anchors_hash(&self) -> Result<Digest> {
        Ok(Digest::of(&self.read_json(ANCHORS)?))
    }

    /// Changes the trust file or the anchors, and keeps any members that it does not touch.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) -> Result<()> {
        let mut value = serde_json::from_slice(&self.read_json(name)?)?;
        change(&mut value);
        self.write_json(name, &value)
    }

    pub fn write_json(&self, name: &str, value: &Value) -> Result<()> {
        Ok(file::write(self.target(name)?, format!("{value:#}\n"))?)
    }

    /// Adds to one of the trust file's lists, unless it is there already.
    pub fn trust(&self, list: &str, item: &dyn Encode) -> Result<()> {
        let item: Value = serde_json::from_slice(&item.to_json())?;
        self.edit(TRUST, |trust| match trust[list].as_array_mut() {
            Some(items) => items.extend((!items.contains(&item)).then_some(item)),
            None => trust[list] = Value::Array(vec![item]),
        })
    }

    /// As [`Self::trust`], outside a change. Others may be writing the file too.
    pub(super) fn trust_in_turn(&self, list: &str, item: &dyn Encode) -> Result<()> {
        let _turn = self.turn()?;
        self.trust(list, item)
    }

    /// Ties the trust file to the first instance, so that no second log can pass for its own.
    pub fn pin(&self, instance: KeyId) -> Result<()> {
        match self.with_trust(|trust| trust.gec_instance_ids.is_empty())? {
            true => self.trust_in_turn("gec_instance_ids", &instance),
            false => Ok(()),
        }
    }

    pub fn instance(&self) -> Result<KeyId> {
        self.with_trust(|trust| trust.gec_instance_ids.iter().next())?
            .context("the deployment has never run; start it with `gec up`")
    }

    /// The version and text of the policy set that was signed last.
    pub fn signed_policy(&self) -> Option<(u64, String)> {
        let (token, mut claims) = (file::read(self.path(POLICY), LIMIT).ok()?, Vec::new());
        let claims =
            Jws::parse(&token).ok()?.unverified_claims(&mut Vec::new(), &mut claims).ok()?;
        let set: PolicySet<'_> = claims.decode().ok()?;
        Some((set.version, set.policies.to_string()))
    }

    /// Signs a policy set as the successor of the last, and returns its version and hash.
    pub fn sign_policy(&self, policies: &str) -> Result<(u64, Digest)> {
        gec_runtime::cedar::Cedar::parse(policies).map_err(|why| anyhow!(why))?;
        let last = self.signed_policy().map_or(0, |(version, _)| version);
        // The time, so that versions still rise after a restore from an older backup.
        let set = PolicySet {
            version: gec_os::now().seconds().max(last + 1),
            policies: Text::new(policies),
        };
        file::write(
            self.target(POLICY)?,
            jws::token(TokenType::Policy, None, &set, &self.operator()?.signer),
        )?;
        Ok((set.version, set.hash()))
    }
}
