//! A party that is a service.

use std::path::Path;

use anyhow::{Context, Result, bail};
use gec_os::file;
use gec_records::card::PartyRole;
use gec_transparency::{JwksIssuers, Policy};
use gec_transport::server::{Background, Server};
use gec_transport::tls::TlsFiles;

use super::{CONFIG, KEY, Party, STORE, service_uri, with_root};
use crate::deployment::{TLS, TRUST};
use crate::services::serve_while_key_lasts;
use crate::wait::Latch;

pub(super) fn import_store(from: &Path, state_dir: &Path) -> Result<()> {
    file::create_directory(state_dir)?;
    let copy = || {
        let store = rusqlite::Connection::open_with_flags(
            from,
            rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE,
        )?;
        store.prepare("SELECT id FROM instances")?;
        store.execute("VACUUM INTO ?1", [state_dir.join("verifier.db").to_string_lossy()])
    };
    copy()
        .map(drop)
        .with_context(|| format!("{} cannot be read as a verifier's store", from.display()))
}

impl Party {
    /// Serves until `stop`. `ready` is called whenever it has begun to.
    pub fn serve(&self, stop: &Latch, ready: impl Fn()) -> Result<()> {
        serve_while_key_lasts(&self.path(KEY), stop, || self.start(), ready)
    }

    fn start(&self) -> Result<Background> {
        let (signer, state_dir, trust_path) = (self.signer()?, self.path(STORE), self.path(TRUST));
        let database =
            self.config.database.as_deref().map(gec_database::Server::parse).transpose()?;
        let router = match self.card.role {
            PartyRole::Verifier => {
                let result_lifetime_seconds = self.config.result_lifetime_seconds.unwrap_or(3600);
                let config = gec_kia_verifier::Config {
                    state_dir,
                    signer,
                    trust_path,
                    result_lifetime_seconds,
                };
                gec_kia_verifier::router(gec_kia_verifier::Verifier::open_on(
                    config,
                    database.as_ref(),
                )?)
            }
            PartyRole::Witness => gec_witness::router(gec_witness::Witness::open(
                self.card.name,
                signer,
                &state_dir,
                &trust_path,
            )?),
            PartyRole::Transparency => {
                let verifier = self.trusted(PartyRole::Verifier)?;
                let url = verifier.url.as_deref().unwrap_or_default();
                let issuers = with_root(&verifier, |ca| Ok(JwksIssuers::certified_by(url, ca)?))?;
                let policy = Policy::new(service_uri(&self.card), issuers);
                gec_transparency::router(gec_transparency::Service::open_apart(
                    &state_dir,
                    &self.dir,
                    database.as_ref(),
                    signer,
                    policy,
                )?)
            }
            role => bail!("an {role} is not a service"),
        };
        let listen = self.config.listen.with_context(|| format!("{CONFIG} has no `listen`"))?;
        Ok(Server::bind(listen, Some(TlsFiles::in_directory(self.path(TLS))))?.spawn(router)?)
    }
}
