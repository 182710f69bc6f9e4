//! One boot of the core, on a thread with the stack that it needs and a clock that the test moves.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};

use gec_core::{Boot, Enclave, Handled, State};
use gec_records::attestation::Evidence;
use gec_records::json::{Encode, Json};
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_records::wire::{self, Command};
use gec_records::{Bytes, Digest};
use gec_runtime::Runtime;

use crate::Image;

/// A state takes long to make and no time to clear, so each is used for boot after boot.
static SPARE_STATES: Mutex<Vec<&'static mut State>> = Mutex::new(Vec::new());
static BOOTS: AtomicU64 = AtomicU64::new(0);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    pub detail: String,
}

/// A [`wire::Answer`] that owns its bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Done(Vec<u8>),
    Refused(Refusal),
    Held(Code),
    Package { text: Vec<u8>, statement: Vec<u8> },
}

impl Answer {
    /// An answer that is held counts as refused, with the code of what it waits for.
    pub fn done(self) -> Result<Vec<u8>, Refusal> {
        match self {
            Self::Done(body) | Self::Package { text: body, .. } => Ok(body),
            Self::Refused(refusal) => Err(refusal),
            Self::Held(code) => Err(Refusal { code, detail: "the answer is held".into() }),
        }
    }
}

/// The new entries, the new data keys and the answer.
type Reply = (Vec<u8>, Vec<u8>, Answer);

pub struct Guest {
    pub instance: KeyId,
    /// In milliseconds.
    pub uptime: u64,
    commands: Sender<(Vec<u8>, u64)>,
    replies: Receiver<Reply>,
}

impl Guest {
    pub fn boot(image: &Image) -> Result<Self, Refusal> {
        let ((commands, inbox), (outbox, replies)) = (channel(), channel());
        let (image, (booted, outcome)) = (image.clone(), channel());
        let live = move || {
            let spare = SPARE_STATES.lock().unwrap().pop();
            let state = spare.unwrap_or_else(new_state);
            match start(&image, state) {
                Ok(enclave) => {
                    booted.send(Ok(enclave.instance())).unwrap();
                    serve(enclave, &inbox, &outbox);
                }
                Err(refusal) => booted.send(Err(refusal)).unwrap(),
            }
            SPARE_STATES.lock().unwrap().push(state);
        };
        std::thread::Builder::new().stack_size(gec_runtime::STACK_BYTES).spawn(live).unwrap();
        let instance = outcome.recv().expect("the core does not panic")?;
        Ok(Self { instance, uptime: 0, commands, replies })
    }

    /// `Attest` is answered with the evidence.
    pub fn handle(&mut self, command: &Command<'_>) -> Reply {
        let mut frame = Vec::new();
        wire::encode(command, &mut frame).expect("the command fits a frame");
        self.commands.send((frame, self.uptime)).expect("the core is running");
        self.replies.recv().expect("the core does not panic")
    }
}

/// It is built on a stack before it is moved to the heap.
fn new_state() -> &'static mut State {
    let maker = std::thread::Builder::new().stack_size(4 * size_of::<State>());
    maker.spawn(|| Box::leak(Box::new(State::new()))).unwrap().join().unwrap()
}

fn start<'s>(image: &Image, state: &'s mut State) -> Result<Enclave<'s, Runtime>, Refusal> {
    let boot = Boot {
        seed: &image.seed,
        key_origin: image.key_origin,
        instance: image.instance,
        entropy: &Digest::of(&BOOTS.fetch_add(1, Ordering::Relaxed).to_be_bytes()).0,
        boot_counter: 0,
        attested: image.attested,
        anchors_hash: image.anchors_hash,
        anchors: &image.anchors,
        policy: image.policy.as_bytes(),
    };
    Enclave::boot(&boot, Runtime::default(), state)
        .map_err(|refusal| Refusal { code: refusal.code, detail: refusal.detail.to_string() })
}

fn serve(mut enclave: Enclave<'_, Runtime>, inbox: &Receiver<(Vec<u8>, u64)>, out: &Sender<Reply>) {
    for (frame, uptime) in inbox {
        let reply = match wire::decode(&frame[4..]).unwrap() {
            Command::Attest { nonce, .. } => {
                let mut binding = Vec::new();
                let possession = Bytes(enclave.bind(nonce, uptime, &mut binding).unwrap());
                let binding = Json::assume_canonical(&binding).unwrap();
                (
                    Vec::new(),
                    Vec::new(),
                    Answer::Done(Evidence::bare(binding, possession).to_json()),
                )
            }
            command => {
                let Handled { keys, reply } = enclave.handle(&command, uptime);
                (reply.entries.to_vec(), keys.to_vec(), owned(reply.answer))
            }
        };
        out.send(reply).unwrap();
    }
}

fn owned(answer: wire::Answer<'_>) -> Answer {
    match answer {
        wire::Answer::Done(body) => Answer::Done(body.to_vec()),
        wire::Answer::Refused { code, detail } => {
            Answer::Refused(Refusal { code, detail: detail.into() })
        }
        wire::Answer::Held(code) => Answer::Held(code),
        wire::Answer::Package { text, statement } => {
            Answer::Package { text: text.to_vec(), statement: statement.to_vec() }
        }
        other => panic!("only the runtime answers {other:?}"),
    }
}
