//! A relay between a test and its swtpm, which sees every command before the TPM does.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{iter, thread};

use gec_qemu::TpmServer;

pub struct Interposer {
    pub tcti: String,
    traffic: Arc<Mutex<Vec<u8>>>,
}

impl Interposer {
    /// Calls `before` with the code of each command.
    pub fn start(server: &TpmServer, mut before: impl FnMut(u32) + Send + 'static) -> Self {
        let upstream: u16 = server.tcti().rsplit('=').next().unwrap().parse().unwrap();
        let (port, commands, control) = iter::repeat_with(adjacent_ports).flatten().next().unwrap();
        let traffic = Arc::new(Mutex::new(Vec::new()));
        let recorded = Arc::clone(&traffic);
        thread::spawn(move || {
            for mut client in commands.incoming().flatten() {
                let Some(command) = message(&mut client) else { continue };
                before(u32::from_be_bytes(command[6..10].try_into().unwrap()));
                let Some(response) = send(upstream, &command).as_mut().and_then(message) else {
                    return;
                };
                recorded.lock().unwrap().extend(command.iter().chain(&response));
                client.write_all(&response).unwrap();
            }
        });
        // The TCTI uses the control channel only to set the locality.
        thread::spawn(move || {
            for mut client in control.incoming().flatten() {
                let (mut request, mut result) = ([0; 5], [0; 4]);
                client.read_exact(&mut request).unwrap();
                send(upstream + 1, &request).unwrap().read_exact(&mut result).unwrap();
                client.write_all(&result).unwrap();
            }
        });
        Self { tcti: format!("swtpm:host=127.0.0.1,port={port}"), traffic }
    }

    pub fn saw(&self, bytes: &[u8]) -> bool {
        self.traffic.lock().unwrap().windows(bytes.len()).any(|window| window == bytes)
    }
}

fn adjacent_ports() -> Option<(u16, TcpListener, TcpListener)> {
    let first = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = first.local_addr().unwrap().port();
    Some((port, first, TcpListener::bind((Ipv4Addr::LOCALHOST, port.checked_add(1)?)).ok()?))
}

fn send(port: u16, bytes: &[u8]) -> Option<TcpStream> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok()?;
    stream.write_all(bytes).ok().map(|()| stream)
}

/// A command or a response: a tag, then the size of the whole.
fn message(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut bytes = vec![0; 6];
    stream.read_exact(&mut bytes).ok()?;
    bytes.resize(u32::from_be_bytes(bytes[2..].try_into().unwrap()) as usize, 0);
    stream.read_exact(&mut bytes[6..]).ok().map(|()| bytes)
}
