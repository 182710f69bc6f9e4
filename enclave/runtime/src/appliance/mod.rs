//! The guest on a machine of its own, where its host reaches it over a network that others share.

mod dhcp;
mod drivers;
mod network;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError, Weak, mpsc};
use std::thread;
use std::time::Duration;

use gec_channel::{Reader, Writer};
use gec_records::Digest;
use gec_records::attestation::Evidence;
use gec_records::machine::{self, Abilities};
use gec_records::wire::APPLIANCE_PORT;

use crate::attester::{Attester, Equipment};
use crate::parameters::Address;
use crate::tpm::Tpm;
use crate::{DEADLINE, Error, serve, state};

/// Past this many, the oldest unfinished handshake is ended, so that strangers cannot hold the door.
const HANDSHAKES: usize = 64;

/// Each connection of the host is a boot of its own: it is counted and attested, and takes nothing
/// over from the one before.
pub(crate) fn run(
    anchors_hash: Digest,
    host: [u8; 32],
    address: Option<Address>,
) -> Result<(), Error> {
    thread::Builder::new().spawn(move || network::keep_up(address))?;
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, APPLIANCE_PORT))?;
    let (admit, admitted) = mpsc::channel();
    thread::Builder::new().spawn(move || keep_door(&listener, host, &admit))?;
    for (reader, writer) in admitted {
        let mut attester: Box<dyn Attester> = match Tpm::open() {
            Ok(tpm) => Box::new(tpm.for_appliance()),
            Err(error) => Box::new(NoTpm(error.to_string())),
        };
        if let Err(error) = serve(reader, writer, &mut *attester, anchors_hash, &mut state()) {
            eprintln!("gec-enclave: {error}");
        }
    }
    Ok(())
}

fn keep_door(listener: &TcpListener, host: [u8; 32], admit: &mpsc::Sender<(Reader, Writer)>) {
    let (mut greeting, serving) = (VecDeque::<Weak<TcpStream>>::new(), Arc::new(Mutex::new(None)));
    loop {
        let Ok(stream) = listener.accept().map(|(stream, _)| Arc::new(stream)) else {
            thread::sleep(Duration::from_millis(50));
            continue;
        };
        greeting.retain(|stream| stream.strong_count() > 0);
        if greeting.len() >= HANDSHAKES {
            greeting.pop_front().and_then(|oldest| oldest.upgrade()).inspect(|it| end(it));
        }
        greeting.push_back(Arc::downgrade(&stream));
        let (admit, serving) = (admit.clone(), serving.clone());
        let _refused_if_there_is_no_thread = thread::Builder::new().spawn(move || {
            stream.set_read_timeout(DEADLINE).and(stream.set_write_timeout(DEADLINE)).ok()?;
            let channel = gec_channel::accept(stream.try_clone().ok()?, &host).ok()?;
            // A host that lost its power never closed its last connection.
            let mut serving = serving.lock().unwrap_or_else(PoisonError::into_inner);
            serving.replace(stream.try_clone().ok()?).inspect(end);
            admit.send(channel).ok()
        });
    }
}

fn end(stream: &TcpStream) {
    let _may_have_ended = stream.shutdown(Shutdown::Both);
}

/// Tells the host why there is none, since nobody may be looking at the console.
struct NoTpm(String);

impl Attester for NoTpm {
    fn abilities(&self) -> Abilities {
        machine::TPM
    }

    fn equip(&mut self, _: Equipment<'_>) -> Result<(), Error> {
        Err(Error::NoTpm(self.0.clone()))
    }

    fn complete(&mut self, _: Evidence<'_>) -> Result<Vec<u8>, Error> {
        Err(Error::NoTpm(self.0.clone()))
    }
}
