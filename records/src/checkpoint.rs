//! Checkpoints: C2SP signed notes (c2sp.org/tlog-checkpoint), with the verifier's timestamped
//! cosignature (c2sp.org/tlog-cosignature).

use base64ct::{Base64, Encoding};

use crate::buffer::{Full, Write, format};
use crate::key::{Ed25519, KeyId, Signer};
use crate::{Digest, Time};

/// The name under which the verifier cosigns.
pub const WITNESS_NAME: &str = "kia-verifier";

const ORIGIN_PREFIX: &str = "gec/";
const SIGNATURE_PREFIX: &str = "\u{2014} ";
/// The note format's identifiers for the two kinds of signature.
const ED25519: u8 = 1;
const COSIGNATURE: u8 = 4;

record! {
    /// A log at one moment.
    #[derive(Eq, serde::Serialize, serde::Deserialize)]
    struct TreeHead {
        size: u64,
        root: Digest,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CheckpointError {
    #[error("the checkpoint is not a signed note with an origin, a size and a root")]
    Form,
    #[error("the checkpoint has no valid signature by the GEC's key")]
    NotSigned,
    #[error("the checkpoint has no valid cosignature by the verifier")]
    NotCosigned,
}

/// A note that has been read. Its signatures have not been checked.
#[derive(Debug, Clone, Copy)]
pub struct Checkpoint<'a> {
    pub instance: KeyId,
    pub head: TreeHead,
    origin: &'a str,
    body: &'a str,
    signatures: &'a str,
}

/// Writes a checkpoint that the GEC signs.
pub fn sign(
    instance: KeyId,
    head: TreeHead,
    signer: &Signer,
    out: &mut dyn Write,
) -> Result<(), Full> {
    let (mut origin, mut body) = <(heapless::Vec<u8, 80>, heapless::Vec<u8, 160>)>::default();
    format(&mut origin, format_args!("{ORIGIN_PREFIX}{instance}"))?;
    let mut root = [0; 44];
    let root = Base64::encode(&head.root.0, &mut root).map_err(|_| Full)?;
    body.put(&origin)?;
    format(&mut body, format_args!("\n{}\n{root}\n", head.size))?;
    out.put(&body)?;
    out.put(b"\n")?;
    write_line(&origin, ED25519, signer, &[&signer.sign(&[&body])], out)
}

impl<'a> Checkpoint<'a> {
    pub fn parse(note: &'a [u8]) -> Result<Self, CheckpointError> {
        let parse = || {
            let note = core::str::from_utf8(note).ok().filter(|note| note.len() <= 8192)?;
            let (body, signatures) = note.split_at_checked(note.find("\n\n")?.checked_add(1)?)?;
            let mut lines = body.split_terminator('\n');
            let (origin, size, root) = (lines.next()?, lines.next()?, lines.next()?);
            let mut bytes = [0; 32];
            let root = Digest(Base64::decode(root, &mut bytes).ok()?.try_into().ok()?);
            let decimal = size == "0" || !size.starts_with(['0', '+']);
            let head = TreeHead { size: size.parse().ok().filter(|_| decimal)?, root };
            let instance = origin.strip_prefix(ORIGIN_PREFIX)?.parse().ok()?;
            lines.next().is_none().then_some(Self { instance, head, origin, body, signatures })
        };
        parse().ok_or(CheckpointError::Form)
    }

    pub fn verify(&self, gec: &Ed25519) -> Result<(), CheckpointError> {
        let signature = self.signature::<68>(self.origin, ED25519, gec);
        let valid = signature.is_some_and(|[_, _, _, _, signature @ ..]| {
            gec.verify(&[self.body.as_bytes()], &signature).is_ok()
        });
        if valid { Ok(()) } else { Err(CheckpointError::NotSigned) }
    }

    /// Returns when the verifier cosigned.
    pub fn verify_cosignature(&self, verifier: &Ed25519) -> Result<Time, CheckpointError> {
        let verify = || {
            let [_, _, _, _, rest @ ..] =
                self.signature::<76>(WITNESS_NAME, COSIGNATURE, verifier)?;
            let (seconds, signature) = rest.split_first_chunk()?;
            let seconds = u64::from_be_bytes(*seconds);
            let message = [&*cosignature_header(seconds).ok()?, self.body.as_bytes()];
            verifier.verify(&message, signature).ok().map(|()| Time::from_seconds(seconds))
        };
        verify().ok_or(CheckpointError::NotCosigned)
    }

    /// Writes this note again with one more signature, the verifier's.
    pub fn cosign(&self, verifier: &Signer, now: Time, out: &mut dyn Write) -> Result<(), Full> {
        let signature = verifier.sign(&[&cosignature_header(now.seconds())?, self.body.as_bytes()]);
        out.put(self.body.as_bytes())?;
        out.put(self.signatures.trim_end().as_bytes())?;
        out.put(b"\n")?;
        let value = [&now.seconds().to_be_bytes()[..], &signature];
        write_line(WITNESS_NAME.as_bytes(), COSIGNATURE, verifier, &value, out)
    }

    /// The first signature line whose name and key hint are those of `key`.
    fn signature<const N: usize>(&self, name: &str, kind: u8, key: &Ed25519) -> Option<[u8; N]> {
        self.signatures.lines().find_map(|line| {
            let value =
                line.strip_prefix(SIGNATURE_PREFIX)?.strip_prefix(name)?.strip_prefix(' ')?;
            let mut bytes = [0; N];
            let whole = Base64::decode(value, &mut bytes).ok()?.len() == N;
            (whole && bytes.starts_with(&key_hint(name.as_bytes(), kind, key))).then_some(bytes)
        })
    }
}

fn cosignature_header(seconds: u64) -> Result<heapless::Vec<u8, 48>, Full> {
    let mut header = heapless::Vec::new();
    format(&mut header, format_args!("cosignature/v1\ntime {seconds}\n")).map(|()| header)
}

fn key_hint(name: &[u8], kind: u8, key: &Ed25519) -> [u8; 4] {
    let [a, b, c, d, ..] = Digest::of_parts(&[name, &[b'\n', kind], &key.0]).0;
    [a, b, c, d]
}

fn write_line(
    name: &[u8],
    kind: u8,
    signer: &Signer,
    value: &[&[u8]],
    out: &mut dyn Write,
) -> Result<(), Full> {
    let mut bytes = heapless::Vec::<u8, 76>::new();
    bytes.put(&key_hint(name, kind, &signer.public()))?;
    value.iter().try_for_each(|part| bytes.put(part))?;
    let mut text = [0; 104];
    let text = Base64::encode(&bytes, &mut text).map_err(|_| Full)?;
    let parts = [SIGNATURE_PREFIX.as_bytes(), name, b" ", text.as_bytes(), b"\n"];
    parts.into_iter().try_for_each(|part| out.put(part))
}
