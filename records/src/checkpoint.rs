//! Checkpoints: C2SP signed notes (c2sp.org/tlog-checkpoint), with the timestamped cosignatures
//! (c2sp.org/tlog-cosignature) of the verifier and the witnesses.

use base64ct::{Base64, Encoding};

use crate::anchors::Anchors;
use crate::buffer::{Full, Write, format};
use crate::key::{Ed25519, KeyId, Signer};
use crate::{Digest, Time};

/// The name under which the verifier cosigns.
pub const WITNESS_NAME: &str = "kia-verifier";

/// Room for 16 signatures of the largest kind that a witness may add, ML-DSA-44.
pub const MAX_NOTE: usize = 64 << 10;

/// How much later than its cosignature an entry may be dated, since no two clocks agree.
pub const CLOCK_TOLERANCE_SECONDS: u64 = 300;

const ORIGIN_PREFIX: &str = "gec/";
const SIGNATURE_PREFIX: &str = "\u{2014} ";
/// The note format's identifiers for the two kinds of signature.
pub(crate) const ED25519: u8 = 1;
pub(crate) const COSIGNATURE: u8 = 4;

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
    pub epoch: u64,
    pub head: TreeHead,
    pub(crate) origin: &'a str,
    pub(crate) body: &'a str,
    pub(crate) signatures: &'a str,
}

/// A note's first line. No witness cosigns a log that went back, so after a declared loss a log
/// with witnesses goes on in a new epoch: the number of the verifier's notice of that loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub instance: KeyId,
    pub epoch: u64,
}

impl core::fmt::Display for Origin {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(f, "{ORIGIN_PREFIX}{}", self.instance)?;
        if self.epoch == 0 { Ok(()) } else { write!(f, "/{}", self.epoch) }
    }
}

impl Origin {
    fn parse(line: &str) -> Option<Self> {
        let line = line.strip_prefix(ORIGIN_PREFIX)?;
        let (instance, epoch) = match line.split_once('/') {
            Some((instance, epoch)) => (instance, decimal(epoch).filter(|epoch| *epoch > 0)?),
            None => (line, 0),
        };
        Some(Self { instance: instance.parse().ok()?, epoch })
    }

    /// Writes a checkpoint that the GEC signs.
    pub fn sign(self, head: TreeHead, signer: &Signer, out: &mut dyn Write) -> Result<(), Full> {
        let (mut origin, body) = (heapless::Vec::<u8, 96>::new(), self.body(head)?);
        format(&mut origin, format_args!("{self}"))?;
        out.put(&body)?;
        out.put(b"\n")?;
        write_line(&origin, ED25519, signer, &[&signer.sign(&[&body])], out)
    }

    pub(crate) fn body(self, head: TreeHead) -> Result<heapless::Vec<u8, 176>, Full> {
        let (mut body, mut root) = (heapless::Vec::new(), [0; 44]);
        let root = Base64::encode(&head.root.0, &mut root).map_err(|_| Full)?;
        format(&mut body, format_args!("{self}\n{}\n{root}\n", head.size)).map(|()| body)
    }
}

/// A number in its one spelling.
pub(crate) fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| text == "0" || !text.starts_with(['0', '+']))
}

/// As [`Origin::sign`], in the first epoch.
pub fn sign(
    instance: KeyId,
    head: TreeHead,
    signer: &Signer,
    out: &mut dyn Write,
) -> Result<(), Full> {
    Origin { instance, epoch: 0 }.sign(head, signer, out)
}

impl<'a> Checkpoint<'a> {
    pub fn parse(note: &'a [u8]) -> Result<Self, CheckpointError> {
        let parse = || {
            let note = core::str::from_utf8(note).ok().filter(|note| note.len() <= MAX_NOTE)?;
            let (body, signatures) = note.split_at_checked(note.find("\n\n")?.checked_add(1)?)?;
            let mut lines = body.split_terminator('\n');
            let (origin, size, root) = (lines.next()?, lines.next()?, lines.next()?);
            let mut bytes = [0; 32];
            let root = Digest(Base64::decode(root, &mut bytes).ok()?.try_into().ok()?);
            let head = TreeHead { size: decimal(size)?, root };
            let Origin { instance, epoch } = Origin::parse(origin)?;
            let checkpoint = Self { instance, epoch, head, origin, body, signatures };
            lines.next().is_none().then_some(checkpoint)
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
        self.cosigned_at(WITNESS_NAME, verifier).ok_or(CheckpointError::NotCosigned)
    }

    /// When the witness with this name and key cosigned, if it did.
    pub fn cosigned_at(&self, name: &str, key: &Ed25519) -> Option<Time> {
        let [_, _, _, _, rest @ ..] = self.signature::<76>(name, COSIGNATURE, key)?;
        let (seconds, signature) = rest.split_first_chunk()?;
        let seconds = u64::from_be_bytes(*seconds);
        let message = [&*cosignature_header(seconds).ok()?, self.body.as_bytes()];
        key.verify(&message, signature).ok().map(|()| Time::from_seconds(seconds))
    }

    /// How many of the anchors' witnesses have cosigned.
    pub fn witnessed_by(&self, anchors: &Anchors<'_>) -> u64 {
        let witnesses = anchors.witnesses();
        witnesses.filter(|it| self.cosigned_at(it.name.as_str(), &it.key).is_some()).count() as u64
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

pub(crate) fn cosignature_header(seconds: u64) -> Result<heapless::Vec<u8, 48>, Full> {
    let mut header = heapless::Vec::new();
    format(&mut header, format_args!("cosignature/v1\ntime {seconds}\n")).map(|()| header)
}

pub(crate) fn key_hint(name: &[u8], kind: u8, key: &Ed25519) -> [u8; 4] {
    let [a, b, c, d, ..] = Digest::of_parts(&[name, &[b'\n', kind], &key.0]).0;
    [a, b, c, d]
}

pub(crate) fn write_line(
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
