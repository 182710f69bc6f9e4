//! The keys that a report's chain must end in.

use super::Product::{self, Genoa, Milan, Turin};
use super::SnpError;
use crate::Malformed;
use crate::x509::{self, Certificate, Crl};

/// Each pin is the SHA-256 of a SubjectPublicKeyInfo.
type Pins = [(Product, &'static str)];

const AMD_ROOT_KEYS: &Pins = &[
    (Milan, "9f056bee44377e29308cb5ffa895bdfb62d18881fa6bed8d6f075b0204089cb9"),
    (Genoa, "429a69c9422aa258ee4d8db5fcda9c6470ef15f8cd5a9cebd6cbc7d90b863831"),
    (Turin, "4f125410563a2ab9a50356f9243f6fe0b6f73de98603f53f90339c70e9d7ad08"),
];

/// The ASK and the ASVK that each of those roots has signed. Chains often arrive without their
/// root, and a hash cannot stand in for it to check a signature.
const AMD_SIGNING_KEYS: &Pins = &[
    (Milan, "42491669ccb851d627ea9846cd24eccbeb7de7c2a62740120fff88001d38ebb6"),
    (Milan, "66450a123ea5876206df67f2514a4fea224c0f63b18313423078b0edc4535e33"),
    (Genoa, "0324d55bcd48ba877a8fd87c0e1b4934dec8448e3807a24384a34dc6a6c9ebb8"),
    (Genoa, "7d1633252ebbadaa75f96e9b4e6f7d43a90ceb3f843937482630f8da2459264e"),
    (Turin, "0000ead352025f208bf55297c4192c34cd1b878002107366d8f2065a9ae7d3a9"),
    (Turin, "bfc441408b2f806c5dbf180bd8920e6e60dd404d82141780d85dbf962954d386"),
];

fn pinned(pins: &Pins, spki_hash: [u8; 32]) -> Option<Product> {
    let hash = hex::encode(spki_hash);
    pins.iter().find_map(|(product, pin)| (*pin == hash).then_some(*product))
}

fn amd_product(spki_hash: [u8; 32]) -> Option<Product> {
    pinned(AMD_ROOT_KEYS, spki_hash).or_else(|| pinned(AMD_SIGNING_KEYS, spki_hash))
}

pub(super) fn is_amd(spki_hash: [u8; 32]) -> bool {
    amd_product(spki_hash).is_some()
}

/// The default is AMD's pinned keys for Milan, Genoa and Turin.
#[derive(Clone, Debug, Default)]
pub struct Roots {
    instead_of_amd: Option<Vec<Certificate>>,
    crls: Vec<Crl>,
}

pub(super) struct Chain<'a> {
    pub leaf: &'a Certificate,
    pub root: [u8; 32],
    pub amd_product: Option<Product>,
}

impl Roots {
    pub fn amd() -> Self {
        Self::default()
    }

    /// Trusts these certificates instead of AMD's, as a simulated device needs.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Malformed> {
        Certificate::read_all(pem.as_ref()).map(|roots| Self::new(roots, Vec::new()))
    }

    pub(crate) fn new(certificates: Vec<Certificate>, crls: Vec<Crl>) -> Self {
        Self { instead_of_amd: Some(certificates), crls }
    }

    /// Adds CRLs, from PEM or DER. From then on a chain that none of them covers is refused, so
    /// that leaving the root out of a chain cannot evade its CRL.
    pub fn with_crls(mut self, crls: impl AsRef<[u8]>) -> Result<Self, Malformed> {
        self.crls.extend(Crl::read_all(crls.as_ref())?);
        Ok(self)
    }

    pub(super) fn verify<'a>(
        &self,
        certificates: &'a [Certificate],
        at_unix: u64,
    ) -> Result<Chain<'a>, SnpError> {
        let (authorities, leaves): (Vec<_>, Vec<_>) =
            certificates.iter().partition(|certificate| certificate.is_authority());
        let [leaf] = leaves[..] else {
            let problem = format!("it has {} VCEK or VLEK certificates, not one", leaves.len());
            return Err(Malformed::new("certificate chain", problem).into());
        };
        let authorities: Vec<_> = authorities.into_iter().cloned().collect();
        let anchors =
            self.instead_of_amd.clone().unwrap_or_else(|| amd_anchors(&authorities, leaf));
        let roots = x509::Roots { crls: self.crls.clone(), ..x509::Roots::new(anchors) };
        let path = roots.verify(leaf, &authorities, at_unix)?;
        if path.crls_applied == 0 && !self.crls.is_empty() {
            return Err(SnpError::RevocationUnchecked);
        }
        let root = path.root.spki_hash();
        Ok(Chain { leaf, root, amd_product: amd_product(root) })
    }
}

/// The pinned root of the leaf's product if it came along, and otherwise the pinned signing keys.
fn amd_anchors(authorities: &[Certificate], leaf: &Certificate) -> Vec<Certificate> {
    let product = Product::certified_by(leaf).ok();
    let root = authorities.iter().find(|candidate| {
        pinned(AMD_ROOT_KEYS, candidate.spki_hash()).is_some_and(|pin| Some(pin) == product)
    });
    match root {
        // A pin covers only the key. The root's own signature covers its name and dates.
        Some(root) if root.issued(root) => vec![root.clone()],
        Some(_) => Vec::new(),
        None => {
            let is_pinned =
                |one: &&Certificate| pinned(AMD_SIGNING_KEYS, one.spki_hash()).is_some();
            authorities.iter().filter(is_pinned).cloned().collect()
        }
    }
}
