//! Proves that the core needs neither std nor an allocator.
//!
//! A static library is a final artifact. If anything under it uses `alloc`, rustc stops for want
//! of a global allocator; if anything uses `std`, it stops at the second panic handler.
#![no_std]
#![forbid(unsafe_code)]

use gec_core::{Boot, Enclave, Found, Platform, Question, Refusal, State, Verdict};
use gec_records::buffer::Write;
use gec_records::event::privacy::DetectionPattern;
use gec_records::event::session::CedarOutcome;
use gec_records::json::{List, Text};
use gec_records::name;
use gec_records::outcome::Code;
use gec_records::wire::{self, Command};

type Buffer = heapless::Vec<u8, 4096>;

/// A platform with fixed buffers and no policy engine, which therefore permits nothing.
struct Bare;

impl Platform for Bare {
    type Buffer = Buffer;

    fn load_policies(&mut self, _: Text<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    fn check_constraints(&self, _: &str) -> Result<(), Refusal> {
        Err(Refusal::new(Code::OperationInvalid, format_args!("there is no policy engine")))
    }

    fn decide(&self, _: &Question<'_>) -> Verdict {
        let policy = name!("gec:default-deny");
        Verdict { outcome: CedarOutcome::Deny, policy, record_id: None, prd_id: None }
    }

    fn load_patterns(&mut self, _: List<'_, DetectionPattern<'_>>) -> Result<(), Refusal> {
        Ok(())
    }

    fn find_personal_data<'a>(
        &self,
        _: &str,
        _: impl Iterator<Item = (u8, Text<'a>)>,
    ) -> impl Iterator<Item = Found> {
        core::iter::empty()
    }
}

/// Boots and answers one frame. The core is generic over its platform, so only a use compiles it.
fn answer(boot: &Boot<'_>, state: &mut State, frame: &[u8], out: &mut dyn Write) -> Option<()> {
    let mut enclave = Enclave::boot(boot, Bare, state).ok()?;
    match wire::decode(frame).ok()? {
        Command::Attest { nonce, .. } => {
            let mut binding = Buffer::new();
            let possession = enclave.bind(nonce, 0, &mut binding).ok()?;
            out.put(&binding).and_then(|()| out.put(&possession)).ok()
        }
        command => wire::encode(&enclave.handle(&command, 0).reply, out).ok(),
    }
}

type Entry = fn(&Boot<'_>, &mut State, &[u8], &mut dyn Write) -> Option<()>;

/// Keeps [`answer`], and all that it calls, in the library.
#[used]
static ENTRY: Entry = answer;

#[panic_handler]
fn halt(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
