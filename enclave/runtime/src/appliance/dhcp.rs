//! As much of a DHCP client (RFC 2131) as gets an address. A false answer can only make the
//! appliance unreachable.

use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketType, eth};

use crate::guest::fill_random;
use crate::parameters::Address;

const DISCOVER: u8 = 1;
const OFFER: u8 = 2;
const REQUEST: u8 = 3;
const ACK: u8 = 5;

const MASK: u8 = 1;
const ROUTER: u8 = 3;
const MTU: u8 = 26;
const WANTED: u8 = 50;
const SECONDS: u8 = 51;
const KIND: u8 = 53;
const SERVER: u8 = 54;
const ASKED_FOR: u8 = 55;
const END: u8 = 255;

const COOKIE: [u8; 4] = [99, 130, 83, 99];
const OPTIONS_AT: usize = 240;
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Lease {
    pub address: Address,
    pub seconds: u32,
    pub mtu: Option<u16>,
}

/// None if no server answers. A lease is renewed by asking again for the address that is `held`.
pub(super) fn ask(mac: [u8; 6], held: Option<Ipv4Addr>) -> io::Result<Option<Lease>> {
    // A server may send its answer to the address that it offers, which no UDP socket has yet.
    let heard = rustix::net::socket(AddressFamily::PACKET, SocketType::DGRAM, Some(eth::IP))?;
    set_socket_timeout(&heard, Timeout::Recv, Some(PATIENCE))?;
    let (mut heard, socket) = (File::from(heard), UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 68))?);
    socket.set_broadcast(true)?;
    let mut id = [0; 4];
    fill_random(&mut id).map_err(io::Error::other)?;
    let mut exchange = |sent: u8, options: &[u8], awaited: u8| {
        socket.send_to(&message(id, mac, sent, options), (Ipv4Addr::BROADCAST, 67)).ok()?;
        let (started, mut packet) = (Instant::now(), [0; 1500]);
        while started.elapsed() < PATIENCE {
            let length = heard.read(&mut packet).ok()?;
            if let Some(answer) = answer(&packet[..length], id, awaited) {
                return Some(answer);
            }
        }
        None
    };
    let option = |code, address: Ipv4Addr| [&[code, 4][..], &address.octets()].concat();
    let wanted = held.map(|own| option(WANTED, own)).unwrap_or_default();
    let Some((offer, server)) = exchange(DISCOVER, &wanted, OFFER) else { return Ok(None) };
    let chosen = [option(WANTED, offer.address.own), option(SERVER, server)].concat();
    Ok(exchange(REQUEST, &chosen, ACK).map(|(lease, _)| lease))
}

fn message(id: [u8; 4], mac: [u8; 6], kind: u8, options: &[u8]) -> Vec<u8> {
    let mut message = [&[1, 1, 6, 0][..], &id, &[0; 20], &mac].concat();
    message.resize(OPTIONS_AT - COOKIE.len(), 0);
    let usual = [KIND, 1, kind, ASKED_FOR, 3, MASK, ROUTER, MTU];
    message.extend([&COOKIE[..], &usual, options, &[END]].concat());
    // Some relays drop what is shorter than a BOOTP message.
    message.resize(300, 0);
    message
}

/// The lease and its server, if this IPv4 packet is the answer that is awaited.
fn answer(packet: &[u8], id: [u8; 4], kind: u8) -> Option<(Lease, Ipv4Addr)> {
    let (header, datagram) = packet.split_at_checked(usize::from(packet.first()? & 0xf) * 4)?;
    let (udp, message) = datagram.split_first_chunk::<8>()?;
    let (fixed, options) = message.split_first_chunk::<OPTIONS_AT>()?;
    let is_for_us = header.get(9) == Some(&17) && udp[2..4] == [0, 68] && fixed[4..8] == id;
    if !is_for_us || fixed[0] != 2 || !fixed.ends_with(&COOKIE) || option(options, KIND)? != [kind]
    {
        return None;
    }
    let number = |code| option(options, code).map(u32::from_be_bytes);
    let address = Address {
        own: [fixed[16], fixed[17], fixed[18], fixed[19]].into(),
        prefix: number(MASK).map_or(32, |mask| mask.leading_ones() as u8),
        router: number(ROUTER).map(Ipv4Addr::from),
    };
    let mtu = option(options, MTU).map(u16::from_be_bytes).filter(|mtu| *mtu >= 576);
    Some((Lease { address, seconds: number(SECONDS)?.max(10), mtu }, number(SERVER)?.into()))
}

/// The start of an option's value.
fn option<const N: usize>(mut options: &[u8], wanted: u8) -> Option<[u8; N]> {
    loop {
        options = match options {
            [0, rest @ ..] => rest,
            [] | [_] | [END, ..] => return None,
            [code, length, rest @ ..] => match rest.split_at_checked((*length).into())? {
                (value, _) if *code == wanted => return value.first_chunk().copied(),
                (_, rest) => rest,
            },
        };
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// As Google's: a subnet of one address, and a router outside it.
    fn offer() -> Vec<u8> {
        let options = [
            [MASK, 4, 255, 255, 255, 255],
            [ROUTER, 4, 10, 0, 0, 1],
            [0, MTU, 2, 5, 180, 0],
            [SECONDS, 4, 0, 0, 14, 16],
            [SERVER, 4, 10, 0, 0, 2],
        ];
        let mut message = message([7; 4], [1; 6], OFFER, options.as_flattened());
        message[0] = 2;
        message[16..20].copy_from_slice(&[10, 0, 0, 9]);
        [&[0x45][..], &[0; 8], &[17], &[0; 10], &[0, 67, 0, 68, 0, 0, 0, 0], &message].concat()
    }

    #[test]
    fn an_offer_counts_only_as_the_answer_to_its_own_question() {
        let (own, router) = ([10, 0, 0, 9].into(), Some([10, 0, 0, 1].into()));
        let lease =
            Lease { address: Address { own, prefix: 32, router }, seconds: 3600, mtu: Some(1460) };
        assert_eq!(answer(&offer(), [7; 4], OFFER), Some((lease, [10, 0, 0, 2].into())));
        assert_eq!(answer(&offer(), [8; 4], OFFER).or(answer(&offer(), [7; 4], ACK)), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_damage_panics_or_gives_a_lease_that_would_spin(
            damage in vec(any::<(Index, u8)>(), 1..40),
            cut: Index,
        ) {
            let mut packet = offer();
            damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut packet) = byte);
            for packet in [&packet[..], &packet[..cut.index(packet.len())]] {
                if let Some((lease, _)) = answer(packet, [7; 4], OFFER) {
                    prop_assert!(lease.seconds >= 10 && lease.address.prefix <= 32);
                }
            }
        }
    }
}
