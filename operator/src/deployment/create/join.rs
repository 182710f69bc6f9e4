//! A further instance that shares a deployment's operator, verifier and transparency service.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use gec_os::file;
use gec_records::card::PartyRole;
use gec_records::json::Encode;
use gec_records::key::KeyId;
use gec_records::request::ROOT_OPERATOR;

use crate::deployment::*;

/// Gives `dir` the configuration, anchors, trust and operator's key of the deployment in `first`.
pub(super) fn begin(
    dir: &Path,
    first: &Path,
    platform: Platform,
    host: &str,
) -> Result<Deployment> {
    let first = Deployment::open(first)?;
    if let Some(joined) = &first.config.joined {
        anyhow::bail!("that deployment has no verifier of its own; join {}", joined.dir.display());
    }
    // Otherwise listing the new instance would lock the first one out.
    ensure!(
        first.files().checkpoint().exists(),
        "{} has never run; start it once with `gec up`",
        first.dir.display()
    );
    ensure!(
        platform != Platform::Process || first.with_trust(|trust| trust.allow_unattested)?,
        "the verifier of {} does not accept the unattested platform `process`",
        first.dir.display()
    );
    let copy = |from: &Path, to: &str| -> Result<()> {
        Ok(file::write(dir.join(to), file::read(first.path(from), 8 << 20)?)?)
    };
    let (verifier, transparency) = (&first.config.verifier, &first.config.transparency);
    let authority = |ca: Option<&Path>, name: &str| {
        ca.map_or(Ok(String::new()), |ca| copy(ca, name).map(|()| format!("ca = \"{name}\"\n")))
    };
    let quoted = |text: &str| serde_json::Value::from(text);
    let text = format!(
        r#"{host}
# The deployment whose trust file the verifier reads. New instances, TPMs and images are added to it.
[joined]
dir = {}

[verifier]
embedded = false
listen = "{}"
url = {}
{}result_lifetime_seconds = {}

[transparency]
embedded = false
listen = "{}"
url = {}
{}"#,
        quoted(first.dir.to_str().context("the path to join is not UTF-8")?),
        verifier.listen,
        quoted(&verifier.url),
        authority(verifier.ca.as_deref(), "verifier-ca.pem")?,
        verifier.result_lifetime_seconds,
        transparency.listen,
        quoted(&transparency.url),
        authority(transparency.ca.as_deref(), "transparency-ca.pem")?,
    );
    file::write(dir.join(CONFIG), text)?;
    [ANCHORS, TRUST].into_iter().try_for_each(|name| copy(Path::new(name), name))?;

    if first.path(LOG_KEY).exists() {
        file::write_secret(dir.join(LOG_KEY), file::read(first.path(LOG_KEY), 1 << 16)?)?;
    }
    let deployment = Deployment::read(dir)?;
    for witness in first.with_anchors(|anchors| Vec::from_iter(anchors.witnesses()))? {
        let card = first.card_of(PartyRole::Witness, witness.name)?;
        card.map_or(Ok(()), |card| deployment.keep_card(&card))?;
    }
    deployment.edit(TRUST, |trust| {
        trust.as_object_mut().map(|trust| trust.remove("gec_instance_ids"));
        trust["allow_unattested"] = (platform == Platform::Process).into();
    })?;
    let (key, joining) = (deployment.key_path(ROOT_OPERATOR), deployment.files().joining());
    for path in [&key, &joining] {
        path.parent().map_or(Ok(()), file::create_directory)?;
    }
    file::write_secret(key, file::read(first.key_path(ROOT_OPERATOR), 1 << 16)?)?;
    file::write(joining, "")?;
    Ok(deployment)
}

impl Deployment {
    /// The deployment that this one joined, if it is on this machine.
    fn first(&self) -> Result<Option<Deployment>> {
        let dir = self.config.joined.as_ref().map(|joined| self.path(&joined.dir));
        dir.filter(|dir| dir.join(CONFIG).exists()).map(|dir| Self::open(&dir)).transpose()
    }

    /// Adds to a list in this trust file, and in the one that the verifier reads.
    pub(crate) fn approve(&self, list: &str, item: &dyn Encode) -> Result<()> {
        self.trust(list, item)?;
        match self.first()? {
            Some(first) => first.trust_in_turn(list, item),
            None if self.config.joined.is_some() => {
                tracing::warn!(
                    "add what is new in `{list}` of {TRUST} to the verifier's trust file"
                );
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Lists with the verifier the new instance that the host is waiting to have accepted.
    pub fn introduce(&self) -> Result<()> {
        let waiting = std::fs::read_to_string(self.files().joining()).unwrap_or_default();
        let Ok(instance) = waiting.parse::<KeyId>() else { return Ok(()) };
        let Some(first) = self.first()? else { return Ok(()) };
        if first.with_trust(|trust| trust.gec_instance_ids.iter().all(|id| id != instance))? {
            first.trust_in_turn("gec_instance_ids", &instance)?;
        }
        Ok(())
    }
}
