//! Whose statements the embedded service takes.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use gec_records::json::{Json, Kind};
use gec_records::key::{Ed25519, KeyId, PublicKey};
use gec_transport::http::{Client, HttpError, Method};

const PLACEHOLDER: &str = "{key_id}";
const MAX_KEY_SET: u64 = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(60);

/// No answer could be had, which is not the answer "no".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the issuers' keys cannot be looked up: {0}")]
pub struct Unavailable(pub String);

pub trait Issuers: Send + Sync {
    /// The key with this id, if it may register statements. It may block.
    fn key(&self, id: KeyId) -> Result<Option<Ed25519>, Unavailable>;
}

/// A fixed list.
impl Issuers for Vec<Ed25519> {
    fn key(&self, id: KeyId) -> Result<Option<Ed25519>, Unavailable> {
        Ok(self.iter().copied().find(|key| key.id() == id))
    }
}

/// The keys in a JWK Set at a URL. Only a hit is cached, so a new key works at once.
pub struct JwksIssuers {
    http: Client,
    url: String,
    max_age: Duration,
    cache: Mutex<HashMap<KeyId, (Ed25519, Instant)>>,
}

impl JwksIssuers {
    /// A `{key_id}` in the path or query of `url` is replaced by the id that is looked for.
    pub fn new(url: &str, ca: Option<&Path>) -> Result<Self, HttpError> {
        let http = Client::with_timeout(&url.replace(PLACEHOLDER, ""), ca, TIMEOUT)?;
        Ok(Self { http, url: url.to_owned(), max_age: DEFAULT_MAX_AGE, cache: Mutex::default() })
    }

    /// The keys that the KIA verifier at `base_url` has certified.
    pub fn certified_by(base_url: &str, ca: Option<&Path>) -> Result<Self, HttpError> {
        let base_url = base_url.trim_end_matches('/');
        Self::new(&format!("{base_url}/v1/certified-keys/{PLACEHOLDER}"), ca)
    }

    /// How long a key is still accepted after it leaves the set. The default is a minute.
    pub fn with_max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }

    fn fetch(&self, id: KeyId) -> Result<Option<Ed25519>, Unavailable> {
        let url = self.url.replace(PLACEHOLDER, &id.to_string());
        let response = self.http.request(Method::GET, &url).limit(MAX_KEY_SET).send();
        let response = response.map_err(|error| Unavailable(error.to_string()))?;
        match response.status {
            200 => {}
            404 => return Ok(None),
            status => return Err(Unavailable(format!("{url} answered with status {status}"))),
        }
        let mut canonical = Vec::new();
        let keys = Json::parse(&response.body, &mut canonical).ok().and_then(|set| set.get("keys"));
        let keys = keys.filter(|keys| keys.kind() == Kind::Array);
        let keys = keys.ok_or_else(|| Unavailable(format!("{url} does not hold a JWK Set")))?;
        // The id is the key's hash, so it is computed and the set's `kid` is not believed.
        Ok(keys.elements().find_map(|jwk| match jwk.decode() {
            Ok(PublicKey::Ed25519(key)) if key.id() == id => Some(key),
            _ => None,
        }))
    }

    fn cache(&self) -> MutexGuard<'_, HashMap<KeyId, (Ed25519, Instant)>> {
        gec_os::lock(&self.cache)
    }
}

impl Issuers for JwksIssuers {
    fn key(&self, id: KeyId) -> Result<Option<Ed25519>, Unavailable> {
        let is_fresh = |fetched: &Instant| fetched.elapsed() < self.max_age;
        if let Some((key, _)) = self.cache().get(&id).filter(|(_, fetched)| is_fresh(fetched)) {
            return Ok(Some(*key));
        }
        let found = self.fetch(id)?;
        let mut cache = self.cache();
        cache.retain(|_, (_, fetched)| is_fresh(fetched));
        cache.extend(found.map(|key| (id, (key, Instant::now()))));
        Ok(found)
    }
}
