//! Processor generations and the patch levels of their firmware.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Product {
    Milan,
    Genoa,
    Turin,
}

/// A range of CPUID models.
pub(super) struct Cpu {
    pub product: Product,
    pub family: u8,
    pub model: u8,
    pub model_mask: u8,
}

pub(super) const CPUS: [Cpu; 4] = [
    Cpu { product: Product::Milan, family: 0x19, model: 0x00, model_mask: 0xf0 },
    Cpu { product: Product::Genoa, family: 0x19, model: 0x10, model_mask: 0xf0 },
    Cpu { product: Product::Genoa, family: 0x19, model: 0xa0, model_mask: 0xf0 },
    Cpu { product: Product::Turin, family: 0x1a, model: 0x00, model_mask: 0xe0 },
];

impl Product {
    /// From a certificate's product name, such as "Milan-B0".
    pub(super) fn from_name(name: &str) -> Option<Self> {
        match name.split('-').next()? {
            "Milan" => Some(Self::Milan),
            "Genoa" | "Bergamo" | "Siena" => Some(Self::Genoa),
            "Turin" => Some(Self::Turin),
            _ => None,
        }
    }

    pub(super) fn from_cpu([family, model, _]: [u8; 3]) -> Option<Self> {
        let fits = |cpu: &&Cpu| (cpu.family, cpu.model) == (family, model & cpu.model_mask);
        CPUS.iter().find(fits).map(|cpu| cpu.product)
    }
}

impl fmt::Display for Product {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// Has no ordering: newer microcode does not make up for older firmware.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tcb {
    /// From Turin on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmc: Option<u8>,
    pub bootloader: u8,
    pub tee: u8,
    pub snp: u8,
    pub microcode: u8,
}

impl Tcb {
    /// Reads a TCB_VERSION, whose layout changed with Turin.
    pub fn decode(version: u64, product: Product) -> Self {
        match (product, version.to_le_bytes()) {
            (Product::Milan | Product::Genoa, [bootloader, tee, .., snp, microcode]) => {
                Self { fmc: None, bootloader, tee, snp, microcode }
            }
            (Product::Turin, [fmc, bootloader, tee, snp, .., microcode]) => {
                Self { fmc: Some(fmc), bootloader, tee, snp, microcode }
            }
        }
    }

    pub(super) fn encode(self, product: Product) -> u64 {
        let Self { fmc, bootloader, tee, snp, microcode } = self;
        u64::from_le_bytes(match product {
            Product::Milan | Product::Genoa => [bootloader, tee, 0, 0, 0, 0, snp, microcode],
            Product::Turin => [fmc.unwrap_or(0), bootloader, tee, snp, 0, 0, 0, microcode],
        })
    }

    /// The first component that is below `minimum`: its name, the minimum and its level.
    pub(super) fn shortfall(self, minimum: Self) -> Option<(&'static str, u8, u8)> {
        [
            ("fmc", minimum.fmc.unwrap_or(0), self.fmc.unwrap_or(0)),
            ("bootloader", minimum.bootloader, self.bootloader),
            ("tee", minimum.tee, self.tee),
            ("snp", minimum.snp, self.snp),
            ("microcode", minimum.microcode, self.microcode),
        ]
        .into_iter()
        .find(|(_, minimum, found)| found < minimum)
    }
}

impl fmt::Display for Tcb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fmc, bootloader, tee, snp, microcode } = self;
        let fmc = fmc.map(|fmc| format!("fmc {fmc}, ")).unwrap_or_default();
        write!(f, "({fmc}bootloader {bootloader}, tee {tee}, snp {snp}, microcode {microcode})")
    }
}
