//! The parties other than the operator. Each keeps its own keys in a directory of its own, and
//! hands the others only its [`Card`].

mod card;
mod service;
mod trust;

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gec_client::{Caller, Client, Credentials};
use gec_os::{file, keyfile};
use gec_records::Name;
use gec_records::card::PartyRole;
use gec_records::key::Signer;
use gec_transport::{http, tls};
use serde::Deserialize;

pub use self::card::Card;
pub use self::trust::{TrustFile, service_uri};
use crate::deployment::{TLS, TRUST, create_whole, ensure_finished, without_url};
use crate::staging::{self, Stage, Turn};

pub const CARD: &str = "card.json";
pub const KEY: &str = "key.pem";
const CONFIG: &str = "party.toml";
const VERSION: u32 = 1;
const STORE: &str = "store";

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    version: u32,
    listen: Option<SocketAddr>,
    result_lifetime_seconds: Option<u64>,
    /// A PostgreSQL URL.
    database: Option<String>,
}

#[derive(Clone)]
pub struct Party {
    pub dir: PathBuf,
    pub card: Card,
    config: Config,
}

pub struct NewParty {
    pub role: PartyRole,
    pub name: Name,
    /// For a service. By default, a free port on loopback.
    pub listen: Option<SocketAddr>,
    /// Where others reach it, if not at `listen`.
    pub url: Option<String>,
    /// For a service that takes over from an embedded one: that one's SQLite store.
    pub import: Option<PathBuf>,
}

impl NewParty {
    pub fn new(role: PartyRole, name: Name) -> Self {
        Self { role, name, listen: None, url: None, import: None }
    }
}

fn serves(role: PartyRole) -> bool {
    matches!(role, PartyRole::Verifier | PartyRole::Witness | PartyRole::Transparency)
}

/// An HTTP client that believes only the TLS root on the card, if that has one.
pub(crate) fn connect(card: &Card) -> Result<http::Client> {
    let url =
        card.url.as_deref().with_context(|| format!("the card of `{}` has no `url`", card.name))?;
    with_root(card, |ca| Ok(http::Client::new(url, ca)?))
}

/// The HTTP client takes its roots from a file.
fn with_root<T>(card: &Card, connect: impl FnOnce(Option<&Path>) -> Result<T>) -> Result<T> {
    let mut staged = tempfile::NamedTempFile::new()?;
    staged.write_all(card.tls_root.as_deref().unwrap_or_default().as_bytes())?;
    connect(card.tls_root.as_ref().map(|_| staged.path()))
        .with_context(|| format!("the card of `{}`", card.name))
}

/// Below the range that the kernel hands out to clients, and above that of deployments.
fn free_address() -> Result<SocketAddr> {
    let ports = (0..100).map(|_| 10_000 + u16::from_be_bytes(gec_os::random()) % 10_000);
    let mut addresses = ports.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    addresses.find(|address| TcpListener::bind(address).is_ok()).context("no port is free")
}

impl Party {
    pub fn init(dir: &Path, new: &NewParty) -> Result<Self> {
        let role = new.role;
        ensure!(role != PartyRole::Operator, "an operator begins with `gec init`");
        ensure!(
            serves(role) || (new.listen.is_none() && new.url.is_none()),
            "an {role} has no address"
        );
        ensure!(
            role == PartyRole::Verifier || new.import.is_none(),
            "only a verifier takes over a store"
        );
        create_whole(dir, || {
            let mut card = Card::new(new.name, role, keyfile::create(dir.join(KEY))?.public());
            let mut config = format!("version = {VERSION}\n");
            if serves(role) {
                let listen = new.listen.map_or_else(free_address, Ok)?;
                ensure!(
                    new.url.is_some() || !listen.ip().is_unspecified(),
                    "say with --url where others reach it"
                );
                card.url = Some(new.url.clone().unwrap_or(format!("https://{listen}")));
                config += &format!("listen = \"{listen}\"\n");
            }
            if role == PartyRole::Verifier {
                config += "result_lifetime_seconds = 3600\n";
            }
            if let Some(store) = &new.import {
                service::import_store(store, &dir.join(STORE))?;
            }
            file::write(dir.join(CONFIG), &config)?;
            let mut party =
                Self { dir: std::path::absolute(dir)?, card, config: toml::from_str(&config)? };
            if serves(role) {
                party.renew_tls()?
            } else {
                party.publish()?
            }
            Ok(party)
        })
    }

    pub fn is_in(dir: &Path) -> bool {
        dir.join(CONFIG).exists()
    }

    /// It first finishes a change that a kill interrupted.
    pub fn open(dir: &Path) -> Result<Self> {
        ensure_finished(dir, "gec party init")?;
        if staging::is_committed(dir) && Self::is_in(dir) {
            Turn::wait(dir)?.finish()?;
        }
        let path = dir.join(CONFIG);
        ensure!(
            path.exists(),
            "{} is no party's directory; give --dir, or make one with `gec party init`",
            dir.display()
        );
        let text = file::read_text(&path, 1 << 16)?;
        let config: Config = toml::from_str(&text).map_err(|error| {
            anyhow::anyhow!("{}: {}", path.display(), without_url(&error, &text))
        })?;
        ensure!(
            config.version == VERSION,
            "{} is of version {}, which needs a newer gec",
            path.display(),
            config.version
        );
        Ok(Self { dir: std::path::absolute(dir)?, card: Card::read(&dir.join(CARD))?, config })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    fn signer(&self) -> Result<Signer> {
        Ok(keyfile::load(self.path(KEY))?)
    }

    /// Writes the card, and keeps its own copy in its trust file in step.
    pub fn publish(&self) -> Result<()> {
        self.publish_with(|_, _| Ok(())).map(drop)
    }

    /// Makes one change of the card, the trust file and whatever `prepare` stages.
    fn publish_with(&self, prepare: impl FnOnce(&Stage, &mut Card) -> Result<()>) -> Result<Card> {
        let (turn, mut card) = (Turn::wait(&self.dir)?, self.card.clone());
        turn.finish()?;
        turn.commit(|stage| {
            prepare(&stage, &mut card)?;
            let mut trust = self.trust()?;
            trust.add_card(card.clone())?;
            trust.save_as(&stage.target(TRUST)?)?;
            card.write(&stage.target(CARD)?)
        })?;
        turn.finish().map(|()| card)
    }

    /// A running service takes the new key up at once.
    pub fn rotate(&mut self) -> Result<()> {
        self.card = self.publish_with(|stage, card| {
            card.add_key(keyfile::create(stage.target(KEY)?)?.public());
            Ok(())
        })?;
        Ok(())
    }

    /// A new certificate under a new authority. A running service needs a restart.
    pub fn renew_tls(&mut self) -> Result<()> {
        let url = self
            .card
            .url
            .as_deref()
            .with_context(|| format!("an {} has no certificate", self.card.role))?;
        let Some(address) = url.strip_prefix("https://").and_then(|rest| rest.split('/').next())
        else {
            bail!("the URL must begin with https://");
        };
        let host = address
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(address, |(host, _)| host);
        self.card = self.publish_with(|stage, card| {
            let directory = stage.target(TLS)?;
            tls::generate(&directory, &[host.trim_matches(['[', ']'])])?;
            card.tls_root = Some(file::read_text(directory.join(tls::CA_FILE), 1 << 16)?);
            Ok(())
        })?;
        Ok(())
    }

    fn trust(&self) -> Result<TrustFile> {
        TrustFile::open(&self.path(TRUST))
    }

    /// The card of this role that was added to its trust file last.
    fn trusted(&self, role: PartyRole) -> Result<Card> {
        let missing = || {
            format!(
                "add the {role}'s card first: `gec trust add CARD --file {}`",
                self.path(TRUST).display()
            )
        };
        self.trust()?.cards(role)?.pop().with_context(missing)
    }

    pub fn caller(&self) -> Result<Caller> {
        Ok(Caller { id: self.card.name, signer: self.signer()? })
    }

    /// A client of the deployment whose operator's card it has, which believes its own trust file.
    pub fn client(&self) -> Result<Client> {
        let (http, trust) = (connect(&self.trusted(PartyRole::Operator)?)?, self.trust()?);
        if trust.with(|trust| trust.verifier_keys.is_empty())? {
            self.trusted(PartyRole::Verifier)?;
        }
        http.get("/healthz").with_context(|| format!("no GEC answers at {}", http.base_url()))?;
        trust.with(|trust| Client::over(http, trust))
    }

    /// Completes what `gec agent add --card` wrote with the agent's own key, and with the verifier
    /// that it has chosen, if it has. Returns the credentials' path.
    pub fn take_grant(&self, grant: &Path) -> Result<PathBuf> {
        let mut credentials = Credentials::read(grant)?;
        let name = self.card.name;
        ensure!(
            self.card.role == PartyRole::Agent && credentials.agent == name.as_str(),
            "{} is for the agent `{}`, and this is the {} `{name}`",
            grant.display(),
            credentials.agent.escape_debug(),
            self.card.role
        );
        ensure!(credentials.trust.is_object(), "{}: `trust` is not a trust file", grant.display());
        credentials.key = file::read_text(self.path(KEY), 1 << 16)?;
        if let Some(verifier) = self.trust()?.cards(PartyRole::Verifier)?.pop() {
            credentials.trust["verifier_keys"] = vec![verifier.key().to_string()].into();
            credentials.trust["allow_unattested"] =
                self.trust()?.with(|own| own.allow_unattested)?.into();
        }
        let path = self.path("credentials.json");
        credentials.write(&path).map(|()| path).map_err(Into::into)
    }
}
