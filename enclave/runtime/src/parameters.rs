//! What the measured command line tells the runtime. The host has no other say in how it starts.

use std::net::Ipv4Addr;

use crate::guest::GuestError;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parameters {
    pub anchors_hash: [u8; 32],
    pub profile: Profile,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    /// A TPM, and vsock.
    Tpm,
    /// SEV-SNP's reports, and vsock. A TPM that the host offers is never opened.
    SevSnp,
    /// A TPM, and TCP for the host that has this X25519 key. Without an address it uses DHCP.
    Appliance { host: [u8; 32], address: Option<Address> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub own: Ipv4Addr,
    pub prefix: u8,
    pub router: Option<Ipv4Addr>,
}

impl Address {
    /// As `192.0.2.5/24`, or with a router `192.0.2.5/24,192.0.2.1`.
    fn parse(text: &str) -> Option<Self> {
        let (own, router) = text.split_once(',').map_or((text, None), |(a, b)| (a, Some(b)));
        let (own, prefix) = own.split_once('/')?;
        Some(Self {
            own: own.parse().ok()?,
            prefix: prefix.parse().ok().filter(|prefix| *prefix <= 32)?,
            router: router.map(str::parse).transpose().ok()?,
        })
    }
}

fn key(digits: &str) -> Option<[u8; 32]> {
    let mut key = [0; 32];
    hex::decode_to_slice(digits, &mut key).ok().map(|()| key)
}

fn value<T>(
    line: &str,
    name: &'static str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, GuestError> {
    let words = line.split_ascii_whitespace();
    let mut values = words.filter_map(|word| word.strip_prefix(name)?.strip_prefix('='));
    match (values.next().map(parse), values.next()) {
        (None, _) => Ok(None),
        (Some(Some(value)), None) => Ok(Some(value)),
        _ => Err(GuestError::Parameter(name)),
    }
}

impl Parameters {
    pub fn parse(line: &str) -> Result<Self, GuestError> {
        let anchors_hash = value(line, "gec.anchors", key).ok().flatten();
        let is_snp = |word: &str| ["tpm", "sev-snp"].contains(&word).then_some(word != "tpm");
        let profile = match (value(line, "gec.attester", is_snp)?, value(line, "gec.host", key)?) {
            (Some(true), None) => Profile::SevSnp,
            (Some(true), Some(_)) => return Err(GuestError::Parameter("gec.host")),
            (_, None) => Profile::Tpm,
            (_, Some(host)) => {
                Profile::Appliance { host, address: value(line, "gec.address", Address::parse)? }
            }
        };
        Ok(Self { anchors_hash: anchors_hash.ok_or(GuestError::Anchors)?, profile })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn missing_repeated_or_malformed_anchors_are_refused() {
        let good = format!("gec.anchors={}", "ab".repeat(32));
        assert_eq!(Parameters::parse(&good).unwrap().anchors_hash, [0xab; 32]);
        for line in [
            "quiet".to_owned(),
            format!("{good} {good}"),
            format!("x{good}"),
            format!("{good}ab"),
            good[..good.len() - 2].to_owned(),
            good.replace("abab", "zzzz"),
        ] {
            assert!(matches!(Parameters::parse(&line), Err(GuestError::Anchors)), "{line}");
        }
    }

    #[test]
    fn the_line_alone_chooses_the_profile() {
        let (zeros, ones) = ("00".repeat(32), "01".repeat(32));
        let profile = |rest: &str| {
            Parameters::parse(&format!("gec.anchors={zeros} {rest}")).ok().map(|it| it.profile)
        };
        assert_eq!(profile(""), Some(Profile::Tpm));
        assert_eq!(profile("gec.attester=sev-snp"), Some(Profile::SevSnp));
        let (own, router) = ([192, 0, 2, 5].into(), Some([192, 0, 2, 1].into()));
        assert_eq!(
            profile(&format!("gec.host={ones} gec.address=192.0.2.5/24,192.0.2.1")),
            Some(Profile::Appliance {
                host: [1; 32],
                address: Some(Address { own, prefix: 24, router })
            })
        );
        for rest in [
            "gec.attester=any".to_owned(),
            "gec.attester=sev-snp gec.attester=tpm".to_owned(),
            format!("gec.attester=sev-snp gec.host={ones}"),
            format!("gec.host={ones} gec.address=192.0.2.5/33"),
        ] {
            assert_eq!(profile(&rest), None, "{rest}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn anchors_are_found_among_other_parameters(
            hash: [u8; 32],
            before in "[a-z0-9=, ]{0,40}",
            after in "[a-z0-9=, ]{0,40}",
        ) {
            let digits: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
            let line = format!("{before} gec.anchors={digits} {after}\n");
            prop_assert_eq!(Parameters::parse(&line).unwrap().anchors_hash, hash);
        }
    }
}
