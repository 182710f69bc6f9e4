//! Loads the drivers of the network cards that this machine has, and no others.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::guest::load_module;

/// Its `index` has a line for each alias: the pattern, and then the modules to load, in order.
const DRIVERS: &str = "/drivers";
const BUSES: [&str; 4] = ["acpi", "pci", "virtio", "vmbus"];

#[derive(Default)]
pub(super) struct Drivers {
    seen: BTreeSet<String>,
    loaded: BTreeSet<String>,
}

impl Drivers {
    /// A driver may bring a bus with further devices, so this is called more than once.
    pub fn load_for_new_devices(&mut self) {
        let index = fs::read_to_string(Path::new(DRIVERS).join("index")).unwrap_or_default();
        let buses = BUSES.iter().flat_map(|bus| fs::read_dir(format!("/sys/bus/{bus}/devices")));
        let devices = buses.flatten().flatten();
        let aliases = devices.flat_map(|device| fs::read_to_string(device.path().join("modalias")));
        for alias in aliases.filter(|alias| self.seen.insert(alias.clone())) {
            let lines = index.lines().filter_map(|line| line.split_once(' '));
            let fitting = lines.filter(|(pattern, _)| matches(pattern, alias.trim_end()));
            for module in fitting.flat_map(|(_, modules)| modules.split(' ')) {
                if self.loaded.insert(module.to_owned())
                    && let Err(error) = load_module(Path::new(DRIVERS).join(module))
                {
                    eprintln!("gec-enclave: {error}");
                }
            }
        }
    }
}

/// A `*` stands for any text.
fn matches(pattern: &str, alias: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == alias };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = alias.strip_prefix(head).and_then(|alias| alias.strip_suffix(tail));
    let mut parts = middle.split('*');
    between.and_then(|text| parts.try_fold(text, |text, it| Some(text.split_once(it)?.1))).is_some()
}

#[test]
fn a_star_stands_for_any_text() {
    let alias = "pci:v00008086d000010D3sv00008086sd00000000bc02sc00i00";
    assert!(matches("pci:v00008086d000010D3sv*sd*bc*sc*i*", alias) && matches(alias, alias));
    assert!(matches("acpi*:VMBUS:*", "acpi:MSFT1000:VMBUS:") && matches("a*a", "aa"));
    assert!(!matches("pci:v00008086d000010D4sv*", alias) && !matches("pci:*bc03sc*", alias));
    assert!(!matches("a*a", "a") && !matches("pci:", alias));
}
