//! The enclave's end of the wire protocol. It handles one frame at a time and queues nothing, so
//! a host that sends faster than it reads only fills the socket.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::time::Instant;

use gec_core::{Boot, Enclave, Handled, Refusal, State};
use gec_records::attestation::{Evidence, KeyOrigin};
use gec_records::buffer::{self, Full};
use gec_records::json::Json;
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_records::wire::{self, Answer, Command, Numbering, Reply};
use gec_records::{Bytes, Digest};
use zeroize::Zeroizing;

use crate::attester::{Attester, Equipment, Identity};
use crate::guest::fill_random;
use crate::{Error, Runtime};

const IO_BUFFER: usize = 256 << 10;
/// Revoking every session at once makes more entries than a frame holds.
const ENTRIES_IN_A_FRAME: usize = 8 << 20;

/// Serves one connection until the host closes it. Returns whether the host sent anything.
pub fn serve(
    input: impl Read,
    output: impl Write,
    attester: &mut dyn Attester,
    anchors_hash: Digest,
    state: &mut State,
) -> Result<bool, Error> {
    let started = Instant::now();
    let uptime = || u64::try_from(started.elapsed().as_millis()).unwrap_or(u64::MAX);
    let mut link = Link {
        input: BufReader::with_capacity(IO_BUFFER, input),
        output: BufWriter::with_capacity(IO_BUFFER, output),
        received: Numbering::default(),
        sent: Numbering::default(),
    };
    let Some(mut frame) = link.receive()? else { return Ok(false) };
    if let Command::Equip { owner_password, endorsement_password, ek_certificates } =
        Numbering::default().decode(&frame)?
    {
        let equipment = Equipment { owner_password, endorsement_password, ek_certificates };
        attester.equip(equipment).or_else(|error| link.give_up(error))?;
        link.answer(Answer::Done(&[]))?;
        link.sent = Numbering::default();
        let Some(next) = link.receive()? else { return Ok(true) };
        frame = next;
    }
    let first = link.received.decode(&frame)?;
    if let Command::TimeSignatures { millis } = first {
        let mut rates = Vec::new();
        wire::encode(&crate::time_signatures(millis), &mut rates)?;
        link.answer(Answer::Done(&rates[size_of::<u32>()..]))?;
        link.output.flush()?;
        return Ok(true);
    }
    let (mut enclave, sealed_key) =
        boot(&first, attester, anchors_hash, state).or_else(|error| link.give_up(error))?;
    let is_challenged = attester.abilities().is_challenged;
    let identity = if is_challenged { attester.identity() } else { Ok(Identity::default()) };
    let identity = identity.or_else(|error| link.give_up(error))?;
    link.answer(Answer::Identity {
        ek_certificate: &identity.ek_certificate,
        ak_public: &identity.ak_public,
    })?;

    while let Some(frame) = link.receive()? {
        match link.received.decode(&frame)? {
            Command::Attest { nonce, id_object, encrypted_secret } => {
                let activation = match is_challenged {
                    true => attester.activate(id_object, encrypted_secret),
                    false => Ok(Vec::new()),
                };
                let attested = activation.and_then(|activation| {
                    let mut binding = Vec::new();
                    let possession = Bytes(enclave.bind(nonce, uptime(), &mut binding)?);
                    let bound = Evidence::bare(Json::assume_canonical(&binding)?, possession);
                    Ok((attester.complete(bound)?, activation))
                });
                match attested {
                    Ok((evidence, activation)) => link.answer(Answer::Evidence {
                        evidence: &evidence,
                        activation: &activation,
                    })?,
                    Err(error) => link.refuse(&error)?,
                }
            }
            command => {
                let Handled { keys, mut reply } = enclave.handle(&command, uptime());
                for part in keys.chunks(ENTRIES_IN_A_FRAME) {
                    link.answer(Answer::Keys(part))?;
                }
                // The host gets a key to keep only once the verifier knows it.
                if let (Command::Certify { .. }, Answer::Done(_)) = (command, reply.answer) {
                    reply.answer = Answer::Done(&sealed_key);
                }
                link.reply(reply)?;
            }
        }
    }
    Ok(true)
}

/// Unseals the key or makes one, and starts the core. Returns it with the sealed key.
fn boot<'s>(
    command: &Command<'_>,
    attester: &mut dyn Attester,
    anchors_hash: Digest,
    state: &'s mut State,
) -> Result<(Enclave<'s, Runtime>, Zeroizing<Vec<u8>>), Error> {
    let Command::Boot { anchors, policy, sealed_key, instance } = *command else {
        return Err(
            Refusal::new(Code::WrongPhase, format_args!("the first command must be Boot")).into()
        );
    };
    let can = attester.abilities();
    let boot_counter = if can.counts_boots { attester.count_boot()? } else { 0 };
    // The secret is the seed and then the instance that the key belongs to.
    let unsealed =
        if can.keeps_key && !sealed_key.is_empty() { attester.unseal(sealed_key)? } else { None };
    let (mut seed, mut entropy) = <(Zeroizing<[u8; 32]>, Zeroizing<[u8; 32]>)>::default();
    fill_random(&mut *entropy)?;
    let (key_origin, instance) = match unsealed.as_deref().map(|secret| secret.as_chunks()) {
        Some(([sealed_seed, instance], [])) => {
            *seed = *sealed_seed;
            (KeyOrigin::Unsealed, Some(KeyId(Digest(*instance))))
        }
        Some(_) => return Err(Error::SealedKey),
        None => {
            fill_random(&mut *seed)?;
            (KeyOrigin::Generated, instance)
        }
    };
    let boot = Boot {
        seed: &seed,
        key_origin,
        instance,
        entropy: &entropy,
        boot_counter,
        attested: can.attests,
        anchors_hash,
        anchors,
        policy,
    };
    let enclave = Enclave::boot(&boot, Runtime::default(), state)?;
    let sealed = match key_origin {
        KeyOrigin::Unsealed => sealed_key.to_vec(),
        KeyOrigin::Generated if !can.keeps_key => Vec::new(),
        KeyOrigin::Generated => {
            attester.seal(&Zeroizing::new([&seed[..], &enclave.instance().0.0].concat()))?
        }
    };
    Ok((enclave, Zeroizing::new(sealed)))
}

struct Link<R, W: Write> {
    input: BufReader<R>,
    output: BufWriter<W>,
    received: Numbering,
    sent: Numbering,
}

impl<R: Read, W: Write> Link<R, W> {
    /// The host may be idle between frames for as long as it likes, but not within one.
    fn receive(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while self.input.buffer().is_empty() {
            self.output.flush()?;
            match self.input.fill_buf() {
                Ok([]) => return Ok(None),
                Err(e)
                    if !matches!(
                        e.kind(),
                        ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                    ) =>
                {
                    return Err(e.into());
                }
                _ => {}
            }
        }
        let mut header = [0; 4];
        self.input.read_exact(&mut header)?;
        let length = wire::frame_length(header)?;
        // Memory follows the bytes that arrive, not the length that is claimed.
        let mut frame = Vec::with_capacity(length.min(IO_BUFFER));
        if (&mut self.input).take(length as u64).read_to_end(&mut frame)? < length {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        Ok(Some(frame))
    }

    fn reply(&mut self, Reply { mut entries, answer }: Reply<'_>) -> Result<(), Error> {
        while let Some((part, rest)) = entries.split_at_checked(ENTRIES_IN_A_FRAME) {
            self.send(&Reply { entries: part, answer: Answer::Continued })?;
            entries = rest;
        }
        self.send(&Reply { entries, answer })
    }

    fn answer(&mut self, answer: Answer<'_>) -> Result<(), Error> {
        self.send(&Reply { entries: &[], answer })
    }

    fn refuse(&mut self, error: &Error) -> Result<(), Error> {
        let (code, detail) = error.refusal();
        self.answer(Answer::Refused { code, detail: &detail })
    }

    /// Tells the host why the connection ends.
    fn give_up<T>(&mut self, error: Error) -> Result<T, Error> {
        self.refuse(&error)?;
        self.output.flush()?;
        Err(error)
    }

    fn send(&mut self, reply: &Reply<'_>) -> Result<(), Error> {
        let mut output = Output(&mut self.output, Ok(()));
        let encoded = self.sent.encode(reply, &mut output);
        output.1?;
        Ok(encoded?)
    }
}

/// Lets a frame be written without first being put together. It keeps the first failure.
struct Output<'a, W>(&'a mut W, io::Result<()>);

impl<W: Write> buffer::Write for Output<'_, W> {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        self.1 = self.0.write_all(bytes);
        self.1.as_ref().copied().map_err(|_| Full)
    }
}
