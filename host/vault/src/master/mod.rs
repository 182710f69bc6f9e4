//! The master keys that are at hand: the current one, and those that are archived.

mod file;
mod hsm;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cryptoki::object::ObjectHandle;
use gec_records::event::privacy::KeyProvider;
use rusqlite::Connection;
use zeroize::Zeroizing;

use self::hsm::Hsm;
use crate::cipher::{self, Secret};
use crate::error::failed;
use crate::slots::Wrapped;
use crate::{Config, Error};

enum Key {
    File(Secret),
    Hsm(ObjectHandle),
}

pub(crate) struct Masters {
    directory: PathBuf,
    hsm: Option<Hsm>,
    keys: BTreeMap<String, Key>,
}

/// A key in an HSM has an empty file, which says that it is this deployment's to revoke.
fn extension(provider: KeyProvider) -> &'static str {
    match provider {
        KeyProvider::File => "key",
        KeyProvider::Pkcs11 => "pkcs11",
    }
}

/// The ids after which the files with this extension are named.
pub(crate) fn named(directory: &Path, extension: &str) -> Result<Vec<String>, Error> {
    let mut ids = Vec::new();
    for found in std::fs::read_dir(directory).map_err(failed("read", directory))? {
        let name = found.map_err(failed("read", directory))?.file_name();
        let id = name.to_str().and_then(|name| name.strip_suffix(extension)?.strip_suffix('.'));
        ids.extend(id.filter(|id| id.len() == 16 && hex::decode(id).is_ok()).map(String::from));
    }
    Ok(ids)
}

/// Every key in the directory. A vault that was restored does not know the later ones.
pub(crate) fn in_directory(directory: &Path) -> Result<Vec<(String, KeyProvider)>, Error> {
    let mut all = Vec::new();
    for provider in [KeyProvider::File, KeyProvider::Pkcs11] {
        let ids = named(directory, extension(provider))?;
        all.extend(ids.into_iter().map(|id| (id, provider)));
    }
    Ok(all)
}

impl Masters {
    /// Finds those of the vault's master keys that are still there.
    pub fn load(config: &Config, db: &Connection) -> Result<Self, Error> {
        let hsm = config.settings.pkcs11.as_ref().map(Hsm::connect).transpose()?;
        let mut masters = Self { directory: config.master_dir.clone(), hsm, keys: BTreeMap::new() };
        let mut select = db.prepare("SELECT id, provider FROM masters WHERE state != 'revoked'")?;
        for row in select.query_map([], |row| <(String, String)>::try_from(row))? {
            let (id, provider) = row?;
            if let Some(key) = masters.find(&id, provider.parse()?)? {
                masters.keys.insert(id, key);
            }
        }
        Ok(masters)
    }

    fn path(&self, id: &str, provider: KeyProvider) -> PathBuf {
        self.directory.join(id).with_extension(extension(provider))
    }

    fn find(&self, id: &str, provider: KeyProvider) -> Result<Option<Key>, Error> {
        Ok(match (provider, &self.hsm) {
            (KeyProvider::File, _) => file::load(&self.path(id, provider), id)?.map(Key::File),
            // The list of erased keys is in the same directory. With the token alone, a backup's
            // keys would all open again.
            (KeyProvider::Pkcs11, Some(hsm)) if self.path(id, provider).exists() => {
                hsm.find(id)?.map(Key::Hsm)
            }
            (KeyProvider::Pkcs11, _) => None,
        })
    }

    pub fn has(&self, id: &str) -> bool {
        self.keys.contains_key(id)
    }

    /// Makes a key, durably, and returns its id.
    pub fn create(&mut self) -> Result<String, Error> {
        let (id, key) = match &self.hsm {
            Some(hsm) => {
                let id = hex::encode(gec_os::random::<8>());
                gec_os::file::create_secret(self.path(&id, KeyProvider::Pkcs11), "")?;
                (id.clone(), Key::Hsm(hsm.generate(&id)?))
            }
            None => {
                let secret = cipher::new_secret();
                let id = file::id_of(&secret);
                file::create(&self.path(&id, KeyProvider::File), &secret)?;
                (id, Key::File(secret))
            }
        };
        self.keys.insert(id.clone(), key);
        Ok(id)
    }

    /// Returns false if the key is in an HSM that is no longer configured, and so still exists.
    pub fn destroy(&mut self, id: &str, provider: KeyProvider) -> Result<bool, Error> {
        match (provider, &self.hsm) {
            (KeyProvider::Pkcs11, None) => return Ok(false),
            (KeyProvider::Pkcs11, Some(hsm)) => hsm.destroy(id)?,
            (KeyProvider::File, _) => {}
        }
        self.keys.remove(id);
        file::shred(&self.path(id, provider)).map(|()| true)
    }

    pub fn wrap(&self, id: &str, bound: &[u8], secret: &Secret) -> Result<Wrapped, Error> {
        let wrapped = match (self.keys.get(id), &self.hsm) {
            (Some(Key::File(key)), _) => cipher::seal(key, bound, &**secret),
            (Some(Key::Hsm(key)), Some(hsm)) => hsm.seal(*key, bound, &**secret)?,
            _ => return Err(Error::NoMaster(id.into())),
        };
        wrapped.try_into().map_err(|_| Error::Hsm("its AES-GCM output has the wrong size".into()))
    }

    /// None if the master key is not at hand, or did not wrap this for `bound`.
    pub fn unwrap(&self, id: &str, bound: &[u8], wrapped: &[u8]) -> Result<Option<Secret>, Error> {
        let plain = match (self.keys.get(id), &self.hsm) {
            (Some(Key::File(key)), _) => cipher::open(key, bound, wrapped),
            (Some(Key::Hsm(key)), Some(hsm)) => hsm.open(*key, bound, wrapped)?,
            _ => None,
        };
        Ok(plain.and_then(|plain| plain[..].try_into().ok().map(Zeroizing::new)))
    }
}
