//! Adding signatures to a checkpoint, and naming keys as other programs for signed notes do.

use base64ct::{Base64, Encoding};

use crate::anchors::Witness;
use crate::buffer::{Full, Write, format};
use crate::checkpoint::{
    COSIGNATURE, Checkpoint, ED25519, Origin, TreeHead, WITNESS_NAME, cosignature_header, key_hint,
    write_line,
};
use crate::key::{Ed25519, Signer};
use crate::{Name, Time};

impl Checkpoint<'_> {
    pub fn origin(&self) -> Origin {
        Origin { instance: self.instance, epoch: self.epoch }
    }

    /// Writes this note again with one more signature, the verifier's.
    pub fn cosign(&self, verifier: &Signer, now: Time, out: &mut dyn Write) -> Result<(), Full> {
        self.write(out)?;
        self.write_cosignature(WITNESS_NAME, verifier, now, out)
    }

    /// Writes this note again with a signature by the log key. A witness is told one key for a
    /// log, and the GEC's own changes with each image.
    pub fn sign_as_log(&self, log_key: &Signer, out: &mut dyn Write) -> Result<(), Full> {
        self.write(out)?;
        let signature = log_key.sign(&[self.body.as_bytes()]);
        write_line(self.origin.as_bytes(), ED25519, log_key, &[&signature], out)
    }

    /// Writes just the line with which a witness cosigns.
    pub fn write_cosignature(
        &self,
        name: &str,
        witness: &Signer,
        now: Time,
        out: &mut dyn Write,
    ) -> Result<(), Full> {
        cosign_body(self.body.as_bytes(), name, witness, now, out)
    }

    /// The note with none of its signatures, ready for others to be appended.
    pub fn write_unsigned(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(self.body.as_bytes())?;
        out.put(b"\n")
    }

    fn write(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(self.body.as_bytes())?;
        out.put(self.signatures.trim_end().as_bytes())?;
        out.put(b"\n")
    }
}

impl Origin {
    /// Writes a note that only the verifier signs: its word that `head` is the newest at `now`.
    pub fn vouch(
        self,
        head: TreeHead,
        verifier: &Signer,
        now: Time,
        out: &mut dyn Write,
    ) -> Result<(), Full> {
        let body = self.body(head)?;
        out.put(&body)?;
        out.put(b"\n")?;
        cosign_body(&body, WITNESS_NAME, verifier, now, out)
    }

    /// Writes the verifier key (c2sp.org/signed-note) that a witness of this log is given.
    pub fn write_vkey(self, log_key: &Ed25519, out: &mut dyn Write) -> Result<(), Full> {
        let (mut name, mut typed) = (heapless::Vec::<u8, 96>::new(), [ED25519; 33]);
        format(&mut name, format_args!("{self}"))?;
        typed[1..].copy_from_slice(&log_key.0);
        let (hint, mut text) = (u32::from_be_bytes(key_hint(&name, ED25519, log_key)), [0; 44]);
        let key = Base64::encode(&typed, &mut text).map_err(|_| Full)?;
        format(out, format_args!("{self}+{hint:08x}+{key}"))
    }
}

impl Witness {
    /// Reads the verifier key of an Ed25519 cosigner: `NAME+HINT+KEY`.
    pub fn from_vkey(vkey: &str) -> Option<Self> {
        let (mut parts, mut typed) = (vkey.trim().splitn(3, '+'), [0; 33]);
        let (name, hint) = (Name::new(parts.next()?)?, parts.next()?);
        let [COSIGNATURE, key @ ..] = Base64::decode(parts.next()?, &mut typed).ok()? else {
            return None;
        };
        let key = Ed25519(key.try_into().ok()?);
        let expected = u32::from_be_bytes(key_hint(name.as_str().as_bytes(), COSIGNATURE, &key));
        (u32::from_str_radix(hint, 16) == Ok(expected)).then_some(Self { name, key })
    }
}

fn cosign_body(
    body: &[u8],
    name: &str,
    signer: &Signer,
    now: Time,
    out: &mut dyn Write,
) -> Result<(), Full> {
    let signature = signer.sign(&[&cosignature_header(now.seconds())?, body]);
    let value = [&now.seconds().to_be_bytes()[..], &signature];
    write_line(name.as_bytes(), COSIGNATURE, signer, &value, out)
}
