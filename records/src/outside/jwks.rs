//! Publishing keys.

use crate::buffer::{Full, Write};
use crate::key::Ed25519;

/// Writes a JWK Set in which each key's `kid` is its key id.
pub fn write_jwks(keys: impl Iterator<Item = Ed25519>, out: &mut dyn Write) -> Result<(), Full> {
    out.put(br#"{"keys":["#)?;
    for (index, key) in keys.enumerate() {
        out.put(if index == 0 { b"" } else { b"," })?;
        let (kid, fixed) = (key.id(), r#""alg":"EdDSA","crv":"Ed25519""#);
        let jwk = format_args!(r#"{{{fixed},"kid":"{kid}","kty":"OKP","use":"sig","x":"{key}"}}"#);
        crate::buffer::format(out, jwk)?;
    }
    out.put(b"]}")
}
