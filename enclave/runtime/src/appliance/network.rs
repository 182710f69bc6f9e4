//! Gives a network card its address, through rtnetlink (`rtnetlink(7)`).

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::thread;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketType};

use super::dhcp::{self, Lease};
use super::drivers::Drivers;
use crate::parameters::Address;

const NEW_LINK: u16 = 16;
const NEW_ADDRESS: u16 = 20;
const NEW_ROUTE: u16 = 24;
const REQUEST_WITH_ACK: u16 = 0x005;
const CREATE_OR_REPLACE: u16 = 0x500;
const INET: u8 = 2;
const RETRY: Duration = Duration::from_millis(250);

struct Card {
    index: u32,
    mac: [u8; 6],
    has_carrier: bool,
}

/// The first card that has a link, and gets an answer if it must ask, has the address.
pub(super) fn keep_up(fixed: Option<Address>) {
    let (mut drivers, mut held) = (Drivers::default(), None);
    loop {
        drivers.load_for_new_devices();
        let leased = cards().iter().find_map(|card| {
            let configured = card.configure(fixed, held);
            configured.inspect_err(|error| eprintln!("gec-enclave: network: {error}")).ok()?
        });
        let Some(Lease { address, seconds, .. }) = leased else {
            thread::sleep(RETRY);
            continue;
        };
        if held.replace(address.own) != Some(address.own) {
            eprintln!("gec-enclave: listening on {}", address.own);
        }
        thread::sleep(Duration::from_secs((seconds / 2).into()));
    }
}

fn cards() -> Vec<Card> {
    let card = |entry: fs::DirEntry| {
        let read = |name| fs::read_to_string(entry.path().join(name)).ok();
        let mut mac = [0; 6];
        hex::decode_to_slice(read("address")?.trim().replace(':', ""), &mut mac).ok()?;
        let (index, has_carrier) =
            (read("ifindex")?.trim().parse().ok()?, read("carrier").as_deref() == Some("1\n"));
        // Loopback has no device, and Azure's second card is run by its first.
        let has = |name| entry.path().join(name).exists();
        (has("device") && !has("master")).then_some(Card { index, mac, has_carrier })
    };
    let entries = fs::read_dir("/sys/class/net").into_iter().flatten().flatten();
    let mut cards: Vec<_> = entries.filter_map(card).collect();
    cards.sort_by_key(|card| card.index);
    cards
}

impl Card {
    fn configure(
        &self,
        fixed: Option<Address>,
        held: Option<Ipv4Addr>,
    ) -> io::Result<Option<Lease>> {
        if !self.has_carrier {
            return self.raise(&[]).map(|()| None);
        }
        let lease = match fixed {
            Some(address) => Some(Lease { address, seconds: u32::MAX, mtu: None }),
            None => self.route(None).and_then(|()| dhcp::ask(self.mac, held))?,
        };
        let Some(Lease { address, seconds, mtu }) = lease else { return Ok(None) };
        // The kernel takes the address away when its lease ends.
        let (own, life) = (address.own.octets(), [seconds, seconds, 0, 0].map(u32::to_ne_bytes));
        let header = [[INET, address.prefix, 0, 0], self.index.to_ne_bytes()];
        let attributes = [(1, &own[..]), (2, &own), (6, life.as_flattened())];
        request(NEW_ADDRESS, header.as_flattened(), &attributes)?;
        address.router.map_or(Ok(()), |router| self.route(Some(router)))?;
        if let Some(mtu) = mtu {
            let _card_may_not_go_so_high = self.raise(&[(4, &u32::from(mtu).to_ne_bytes())]);
        }
        Ok(lease)
    }

    fn raise(&self, attributes: &[(u16, &[u8])]) -> io::Result<()> {
        let up = 1;
        request(NEW_LINK, [0, self.index, up, up].map(u32::to_ne_bytes).as_flattened(), attributes)
    }

    /// The default route through `router`, which may be outside the card's subnet, as Google's is.
    /// With none, the route for broadcasts.
    fn route(&self, router: Option<Ipv4Addr>) -> io::Result<()> {
        let (prefix, scope, on_link, kind) =
            if router.is_some() { (0, 0, 4u32, 5) } else { (32, 253, 0, 1) };
        let header = [[INET, prefix, 0, 0], [254, 3, scope, 1], on_link.to_ne_bytes()];
        let address = router.unwrap_or(Ipv4Addr::BROADCAST).octets();
        let attributes = [(kind, &address[..]), (4, &self.index.to_ne_bytes())];
        request(NEW_ROUTE, header.as_flattened(), &attributes)
    }
}

/// Each attribute is a multiple of four bytes long.
fn request(kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> io::Result<()> {
    let flags = REQUEST_WITH_ACK | if kind == NEW_LINK { 0 } else { CREATE_OR_REPLACE };
    let mut body = [&kind.to_ne_bytes()[..], &flags.to_ne_bytes(), &[0; 8], header].concat();
    for (kind, value) in attributes {
        body.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).as_flattened());
        body.extend(*value);
    }
    let mut kernel =
        File::from(rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?);
    kernel.write_all(&[&(4 + body.len() as u32).to_ne_bytes()[..], &body].concat())?;
    let mut answer = [0; 20];
    kernel.read_exact(&mut answer)?;
    let [.., a, b, c, d] = answer;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        error => Err(io::Error::from_raw_os_error(error.saturating_neg())),
    }
}
