//! Master keys that a PKCS#11 token generates, and never gives out.

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as HsmError, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use gec_os::file;
use zeroize::Zeroizing;

use crate::cipher::{NONCE, Plain};
use crate::{Error, config};

pub(super) struct Hsm(Session);

fn failed(doing: &str) -> impl Fn(HsmError) -> Error {
    move |error| match error {
        // The library's own text is a paragraph of the standard.
        HsmError::Pkcs11(code, _) => Error::Hsm(format!("{doing} failed with {code:?}")),
        other => Error::Hsm(format!("{doing} failed: {other}")),
    }
}

fn label(id: &str) -> Attribute {
    Attribute::Label(format!("gec-master-{id}").into())
}

fn pin(settings: &config::Pkcs11) -> Result<AuthPin, Error> {
    let pin = Zeroizing::new(match (&settings.pin_file, &settings.pin_env) {
        (Some(path), None) => file::read_text(path, 4096)?,
        (None, Some(name)) => std::env::var(name)
            .map_err(|_| Error::Hsm(format!("the variable {name}, for its PIN, is not set")))?,
        _ => return Err(Error::Hsm("give exactly one of `pin_file` and `pin_env`".into())),
    });
    Ok(pin.trim_end_matches('\n').into())
}

impl Hsm {
    pub fn connect(settings: &config::Pkcs11) -> Result<Self, Error> {
        let (pin, token) = (pin(settings)?, &settings.token);
        let loading = format!("loading {}", settings.module.display());
        let library = Pkcs11::new(&settings.module).map_err(failed(&loading))?;
        // Both the library's state and the login are shared by the whole process.
        match library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Err(HsmError::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            other => other.map_err(failed(&loading))?,
        }
        let mut slots = library.get_slots_with_token().map_err(failed("listing its tokens"))?;
        slots.retain(|slot| library.get_token_info(*slot).is_ok_and(|info| info.label() == token));
        let [slot] = slots[..] else {
            return Err(Error::Hsm(format!("{} tokens have the label {token:?}", slots.len())));
        };
        let session = library.open_rw_session(slot).map_err(failed("opening a session"))?;
        match session.login(UserType::User, Some(&pin)) {
            Err(HsmError::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {}
            other => other.map_err(failed("logging in"))?,
        }
        Ok(Self(session))
    }

    pub fn generate(&self, id: &str) -> Result<ObjectHandle, Error> {
        let template = [
            label(id),
            Attribute::ValueLen(32.into()),
            Attribute::Token(true),
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Encrypt(true),
            Attribute::Decrypt(true),
        ];
        self.0.generate_key(&Mechanism::AesKeyGen, &template).map_err(failed("generating a key"))
    }

    pub fn find(&self, id: &str) -> Result<Option<ObjectHandle>, Error> {
        let template = [Attribute::Class(ObjectClass::SECRET_KEY), label(id)];
        Ok(self.0.find_objects(&template).map_err(failed("finding a key"))?.pop())
    }

    pub fn destroy(&self, id: &str) -> Result<(), Error> {
        let destroyed = self.find(id)?.map_or(Ok(()), |key| self.0.destroy_object(key));
        destroyed.map_err(failed("destroying a key"))
    }

    pub fn seal(&self, key: ObjectHandle, bound: &[u8], plain: &[u8]) -> Result<Vec<u8>, Error> {
        let mut nonce: [u8; NONCE] = gec_os::random();
        let sealed = GcmParams::new(&mut nonce, bound, 128.into())
            .and_then(|gcm| self.0.encrypt(&Mechanism::AesGcm(gcm), key, plain));
        // Read only now: some tokens put a nonce of their own in its place.
        Ok([&nonce[..], &sealed.map_err(failed("encrypting"))?].concat())
    }

    /// Tokens differ in the code that they give for a wrong tag. So a failure means damage only if
    /// it comes again after the token has shown that it works.
    pub fn open(
        &self,
        key: ObjectHandle,
        bound: &[u8],
        text: &[u8],
    ) -> Result<Option<Plain>, Error> {
        if let Ok(plain) = self.decrypt(key, bound, text) {
            return Ok(Some(plain));
        }
        self.decrypt(key, b"probe", &self.seal(key, b"probe", &[0; 32])?)?;
        Ok(self.decrypt(key, bound, text).ok())
    }

    fn decrypt(&self, key: ObjectHandle, bound: &[u8], sealed: &[u8]) -> Result<Plain, Error> {
        let (nonce, text) = sealed.split_at(NONCE.min(sealed.len()));
        GcmParams::new(&mut nonce.to_vec(), bound, 128.into())
            .and_then(|gcm| self.0.decrypt(&Mechanism::AesGcm(gcm), key, text))
            .map(Zeroizing::new)
            .map_err(failed("decrypting"))
    }
}
