//! The protocol between the host and the enclave.
//!
//! A frame is a 4-byte big-endian length, then that many bytes: [`VERSION`] and, in postcard, the
//! frame's number and its message.
//! Each [`Command`] gets one [`Reply`], in order, so the host may send several before it reads.

use serde::{Deserialize, Serialize};

use crate::key::KeyId;
use crate::outcome::Code;
use crate::package::Section;
use crate::{Name, Uuid};

pub const VERSION: u8 = 1;
/// Holds the largest SAR, and the snapshot of a full core.
pub const MAX_FRAME: usize = 48 << 20;
pub const KEYS_AT_ONCE: usize = 1000;

/// The vsock port on which the guest serves its host.
pub const GUEST_PORT: u32 = 5000;
/// The TCP port of an appliance.
pub const APPLIANCE_PORT: u16 = 5000;
/// The host's vsock port to which a guest with a TPM sends [`READY`] once it listens.
pub const READY_PORT: u32 = 5001;
/// A runtime that does not contain these bytes is taken to send nothing.
pub const READY: &[u8] = b"gec-enclave announces that it is listening\n";

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Command<'a> {
    /// Answered with [`Answer::Identity`]. A key that is missing or does not unseal is replaced by
    /// a new one, which asks to succeed the keys of `instance`.
    Boot {
        #[serde(serialize_with = "whole")]
        anchors: &'a [u8],
        #[serde(serialize_with = "whole")]
        policy: &'a [u8],
        #[serde(serialize_with = "whole")]
        sealed_key: &'a [u8],
        instance: Option<KeyId>,
    },
    /// Answered with [`Answer::Evidence`].
    Attest {
        nonce: [u8; 32],
        #[serde(serialize_with = "whole")]
        id_object: &'a [u8],
        #[serde(serialize_with = "whole")]
        encrypted_secret: &'a [u8],
    },
    /// Hands over the verifier's result. Answered with the sealed key.
    Certify {
        #[serde(serialize_with = "whole")]
        result: &'a [u8],
    },
    Restore {
        #[serde(serialize_with = "whole")]
        snapshot: &'a [u8],
    },
    Replay {
        #[serde(serialize_with = "whole")]
        entries: &'a [u8],
    },
    /// Ends the replay with the checkpoint over all of it, which an empty log does not have.
    Resume {
        #[serde(serialize_with = "whole")]
        checkpoint: &'a [u8],
    },

    /// Answered with the acknowledgement, or [`Answer::Held`].
    Request {
        #[serde(serialize_with = "whole")]
        token: &'a [u8],
    },
    /// Asks again for the acknowledgement of a `REQUEST_PROCESSED` entry.
    Acknowledge {
        #[serde(serialize_with = "whole")]
        entry: &'a [u8],
    },
    /// Lets the core do what has fallen due. So does every request.
    Tick,
    /// Answered with a checkpoint over all entries so far.
    Checkpoint,
    Witnessed {
        #[serde(serialize_with = "whole")]
        checkpoint: &'a [u8],
    },
    /// An ALE that the verifier has signed or countersigned.
    Countersigned {
        #[serde(serialize_with = "whole")]
        ale: &'a [u8],
    },
    Snapshot,

    BeginSar {
        session_id: Uuid,
    },
    /// The payloads of the session's summarised entries, one a line.
    SarRows {
        #[serde(serialize_with = "whole")]
        payloads: &'a [u8],
    },
    /// Answered with the Signed Statement, whose payload is the SAR.
    FinishSar,
    Registered {
        #[serde(serialize_with = "whole")]
        statement: &'a [u8],
        #[serde(serialize_with = "whole")]
        receipt: &'a [u8],
        entry_id: &'a str,
        #[serde(serialize_with = "whole")]
        service_record: &'a [u8],
    },
    RegistrationFailed {
        session_id: Uuid,
    },

    /// Answered with a Security Event Token for a signed alert.
    AlertToken {
        #[serde(serialize_with = "whole")]
        alert: &'a [u8],
        principal_id: Name,
    },
    AlertDelivered {
        #[serde(serialize_with = "whole")]
        alert: &'a [u8],
        principal_id: Name,
    },

    /// Starts reading the log for a pending audit or package.
    BeginScan {
        job_id: Uuid,
    },
    /// Entries, one a line. A SAR or evidence stands on the line before its entry, after a `+`.
    /// Answered with what goes in the package: lines that each start with a [`Section`]'s digit.
    ///
    /// From `log_version` 4 an entry may have `skipped`. Each [late](crate::landmark) entry of the
    /// log must then be named in its place, by a line `~SEQUENCE SESSION`.
    Scan {
        #[serde(serialize_with = "whole")]
        lines: &'a [u8],
    },
    /// Ends the scan with the cosigned checkpoint over all of it. That completes an audit.
    FinishScan {
        #[serde(serialize_with = "whole")]
        checkpoint: &'a [u8],
    },
    /// Hands back a piece of a section, its items joined by commas. Answered with package text.
    PackagePart {
        section: Section,
        #[serde(serialize_with = "whole")]
        text: &'a [u8],
    },
    /// Answered with [`Answer::Package`].
    FinishPackage,

    // An enclave whose `log_version` is 1 knows none of what follows.
    /// The data keys of legal holds, TOTP secrets and members of lists, one a line. The enclave
    /// keeps no secret over a boot, and refuses what depends on one until it has it back.
    OfferKeys {
        #[serde(serialize_with = "whole")]
        keys: &'a [u8],
    },
    /// Data keys of the subject that the key `erasure` names. Each that no hold protects gets a
    /// `redaction_event`, and is then to be destroyed.
    Redact {
        #[serde(serialize_with = "whole")]
        erasure: &'a [u8],
        #[serde(serialize_with = "whole")]
        keys: &'a [u8],
    },
    /// Says that the keys are destroyed, but for those that a hold protects.
    FinishErasure {
        #[serde(serialize_with = "whole")]
        erasure: &'a [u8],
        withheld: u64,
    },
    /// At most [`KEYS_AT_ONCE`] data keys. Those that are due get a `DATA_KEYS_EXPIRED`, and are
    /// then to be destroyed. Answered with the latest `created_at` that is due, in milliseconds as
    /// 8 big-endian bytes.
    ExpireKeys {
        #[serde(serialize_with = "whole")]
        keys: &'a [u8],
    },
    BeginExpiry,
    /// Entries in rising order, one a line. Answered with 8 big-endian bytes for each: 0 if it
    /// expires in this run, and otherwise the earliest time at which it may, in milliseconds.
    Expire {
        #[serde(serialize_with = "whole")]
        entries: &'a [u8],
    },
    /// Logs `RECORDS_EXPIRED`, if any did. Answered with its sequence, as 8 big-endian bytes.
    FinishExpiry,
    /// The host's word on its vault or its database: an [`Event`](crate::event::Event) as JSON.
    Report {
        #[serde(serialize_with = "whole")]
        event: &'a [u8],
    },
    /// In place of `Boot`, so no key is ever unsealed, and it ends the boot. Answered with
    /// [`SignatureRates`], as the bytes of a frame after its length.
    TimeSignatures {
        millis: u64,
    },

    // An enclave whose `log_version` is below 3 knows none of what follows.
    /// Logs `ENCLAVE_STOPPED`. After it the enclave only has its log witnessed and saved.
    Stop,

    // An enclave whose `log_version` is below 4 knows none of what follows.
    /// Hands back an intent that waits for a human, so that it can be decided again when they
    /// approve. `call` is what its escalation's `call_hash` is of, or empty.
    OfferIntent {
        #[serde(serialize_with = "whole")]
        entry: &'a [u8],
        #[serde(serialize_with = "whole")]
        call: &'a [u8],
    },
    /// Gives the runtime what its TPM lacks. It may come before `Boot`, and then the frames that
    /// follow its answer are numbered afresh.
    Equip {
        #[serde(serialize_with = "whole")]
        owner_password: &'a [u8],
        #[serde(serialize_with = "whole")]
        endorsement_password: &'a [u8],
        /// In DER: the EK's certificate, and then any intermediates.
        #[serde(serialize_with = "whole")]
        ek_certificates: &'a [u8],
    },
    /// Refused as any agent's intent would be, if the enclave permits nothing just now.
    Ready,
    /// Says whether the vault can store keys. While it cannot, the enclave refuses the operations
    /// that would make one.
    Vault {
        takes_keys: bool,
    },
}

/// How many Ed25519 operations one core does in a second.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SignatureRates {
    pub signatures: u64,
    pub verifications: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Reply<'a> {
    /// New log entries, one a line. They must be made durable, whatever the answer is.
    #[serde(serialize_with = "whole")]
    pub entries: &'a [u8],
    #[serde(borrow)]
    pub answer: Answer<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Answer<'a> {
    /// What the command asks for, if anything.
    Done(#[serde(serialize_with = "whole")] &'a [u8]),
    Refused {
        code: Code,
        detail: &'a str,
    },
    /// Both are empty without a TPM.
    Identity {
        #[serde(serialize_with = "whole")]
        ek_certificate: &'a [u8],
        #[serde(serialize_with = "whole")]
        ak_public: &'a [u8],
    },
    Evidence {
        #[serde(serialize_with = "whole")]
        evidence: &'a [u8],
        #[serde(serialize_with = "whole")]
        activation: &'a [u8],
    },
    /// More entries follow in the next frame, and then the answer.
    Continued,
    /// The request took effect. Its acknowledgement waits for a SAR or for the witness.
    Held(Code),
    /// The end of the package's text, and the statement to register if that was asked for.
    Package {
        #[serde(serialize_with = "whole")]
        text: &'a [u8],
        #[serde(serialize_with = "whole")]
        statement: &'a [u8],
    },
    /// New data keys, one a line. They must be durable before the entries are, which follow in the
    /// next frame with the answer.
    Keys(#[serde(serialize_with = "whole")] &'a [u8]),
}

/// Serde would write a slice a byte at a time.
fn whole<S: serde::Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame of {0} bytes is outside the limit of {MAX_FRAME}")]
    Length(usize),
    #[error("the peer speaks version {0} of the wire protocol, not {VERSION}")]
    Version(u8),
    #[error("a frame does not hold one whole message")]
    Message,
    #[error("frame {found} came where frame {expected} was due: one was dropped or repeated")]
    Number { expected: u64, found: u64 },
}

/// Counts the frames of one direction, from 0, so that no reply is taken for another's.
#[derive(Debug, Default)]
pub struct Numbering(u64);

impl Numbering {
    pub fn encode(
        &mut self,
        message: &impl Serialize,
        out: &mut dyn crate::buffer::Write,
    ) -> Result<(), FrameError> {
        encode(&(self.0, message), out)?;
        self.0 = self.0.wrapping_add(1);
        Ok(())
    }

    pub fn decode<'a, T: Deserialize<'a>>(&mut self, frame: &'a [u8]) -> Result<T, FrameError> {
        let (found, message) = decode(frame)?;
        if found != self.0 {
            return Err(FrameError::Number { expected: self.0, found });
        }
        self.0 = self.0.wrapping_add(1);
        Ok(message)
    }
}

/// The length of the frame that follows `header`.
pub fn frame_length(header: [u8; 4]) -> Result<usize, FrameError> {
    let length = usize::try_from(u32::from_be_bytes(header)).unwrap_or(usize::MAX);
    if (1..=MAX_FRAME).contains(&length) { Ok(length) } else { Err(FrameError::Length(length)) }
}

/// Reads the message in a frame, given the bytes after its length.
pub fn decode<'a, T: Deserialize<'a>>(frame: &'a [u8]) -> Result<T, FrameError> {
    match frame.split_first() {
        Some((&VERSION, message)) => match postcard::take_from_bytes(message) {
            Ok((message, [])) => Ok(message),
            _ => Err(FrameError::Message),
        },
        Some((&other, _)) => Err(FrameError::Version(other)),
        None => Err(FrameError::Length(0)),
    }
}

/// Appends a whole frame to `out`.
pub fn encode(
    message: &impl Serialize,
    out: &mut dyn crate::buffer::Write,
) -> Result<(), FrameError> {
    let size = postcard::serialize_with_flavor(message, postcard::ser_flavors::Size::default());
    let length = size.map_err(|_| FrameError::Message)?.saturating_add(1);
    let header = u32::try_from(length).map_err(|_| FrameError::Length(length))?.to_be_bytes();
    frame_length(header)?;
    let written = out.put(&header).and_then(|()| out.put(&[VERSION]));
    written.and_then(|()| write_postcard(message, out)).map_err(|_| FrameError::Length(length))
}

/// Appends a value's postcard form to `out`.
pub fn write_postcard(
    value: &impl Serialize,
    out: &mut dyn crate::buffer::Write,
) -> Result<(), crate::buffer::Full> {
    struct Flavor<'a>(&'a mut dyn crate::buffer::Write);
    impl postcard::ser_flavors::Flavor for Flavor<'_> {
        type Output = ();

        fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
            self.0.put(bytes).map_err(|_| postcard::Error::SerializeBufferFull)
        }

        fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
            self.try_extend(&[byte])
        }

        fn finalize(self) -> postcard::Result<()> {
            Ok(())
        }
    }
    postcard::serialize_with_flavor(value, Flavor(out)).map_err(|_| crate::buffer::Full)
}
