//! One client, on standard input and output.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::Client;
use crate::Error;
use crate::gateway::{Gateway, wait};
use crate::link::Link;
use crate::protocol::from_client::Refusal;
use crate::protocol::reply::INVALID_REQUEST;
use crate::protocol::salvage::IdFinder;
use crate::protocol::{Id, MAX_MESSAGE_BYTES};

struct Output;

impl Client for Output {
    fn send(&self, line: &[u8], _: Option<&Id>) -> io::Result<()> {
        let mut output = io::stdout().lock();
        output.write_all(line).and_then(|()| output.flush())
    }
}

pub fn serve(gateway: &Arc<Gateway>, stop: &AtomicBool) -> Result<bool, Error> {
    let (link, mut server) = Link::start(gateway, Arc::new(Output))?;
    let reading = Arc::clone(&link);
    std::thread::spawn(move || read(&reading));

    let mut is_over = || stop.load(SeqCst) || server.is_silent() || server.has_ended();
    wait(Duration::MAX, || is_over() || link.client_has_left.load(SeqCst));
    link.close(is_over);
    Ok(gateway.close_during(|| link.end(server, stop)))
}

fn read(link: &Arc<Link>) {
    let mut input = io::stdin().lock();
    let mut next_part = || {
        let mut part = Vec::new();
        let read = input.by_ref().take(MAX_MESSAGE_BYTES as u64).read_until(b'\n', &mut part);
        matches!(read, Ok(1..)).then_some(part)
    };
    while let Some(mut line) = next_part() {
        // A call that is still undecided may follow a last line to the server.
        if !line.ends_with(b"\n") && line.len() < MAX_MESSAGE_BYTES {
            line.push(b'\n');
        }
        let reply = if line.ends_with(b"\n") {
            link.take(line).err().flatten()
        } else {
            let (mut finder, mut part) = (IdFinder::default(), Some(line));
            while let Some(bytes) = part {
                finder.feed(&bytes);
                part = if bytes.ends_with(b"\n") { None } else { next_part() };
            }
            let reason = format!("a message is at most {MAX_MESSAGE_BYTES} bytes");
            let id = finder.of_request().unwrap_or_default();
            link.refuse(Refusal::new(Some(id), INVALID_REQUEST, &reason))
        };
        reply.iter().for_each(|reply| link.tell(reply, None));
    }
    link.client_has_left.store(true, SeqCst);
}
