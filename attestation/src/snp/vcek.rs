//! Says which VCEK a report needs, and where AMD serves it.

use std::fmt;

use super::{Product, Report, SigningKey, Tcb, endorsement};
use crate::x509::Certificate;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WantedVcek {
    pub product: Product,
    pub chip_id: Vec<u8>,
    pub tcb: Tcb,
    /// That of a VCEK of the same chip which is at hand. An update of the firmware outdates one.
    pub outdated: Option<Tcb>,
}

impl WantedVcek {
    /// None if one of `known` is it, or the report takes none.
    pub(crate) fn of(report: &Report, known: &[Certificate]) -> Option<Self> {
        if report.signing_key != SigningKey::Vcek || *report.chip_id() == [0; 64] {
            return None;
        }
        let of_chip = known.iter().filter_map(|it| endorsement::for_same_chip(report, it));
        // Before version 3 a report does not name its processor, which is a Milan or a Genoa.
        let has_ask = |name| known.iter().any(|it| it.subject().contains(name));
        let guess = if has_ask("SEV-Genoa") && !has_ask("SEV-Milan") {
            Product::Genoa
        } else {
            Product::Milan
        };
        let product = report.cpu.and_then(Product::from_cpu);
        let product = product.or(of_chip.clone().next().map(|(it, _)| it)).unwrap_or(guess);
        let (tcb, length) = (report.reported_tcb(product), product.chip_id_length());
        let chip_id = report.chip_id().iter().copied().take(length).collect();
        let outdated = of_chip.clone().next_back().map(|(_, it)| it);
        of_chip.clone().all(|(_, it)| it != tcb).then_some(Self { product, chip_id, tcb, outdated })
    }

    pub fn url(&self) -> String {
        let (Tcb { fmc, bootloader, tee, snp, microcode }, product) = (self.tcb, self.product);
        let fmc = fmc.map(|fmc| format!("fmcSPL={fmc}&")).unwrap_or_default();
        format!(
            "https://kdsintf.amd.com/vcek/v1/{product}/{}?{fmc}blSPL={bootloader}&teeSPL={tee}&snpSPL={snp}&ucodeSPL={microcode}",
            hex::encode(&self.chip_id)
        )
    }
}

impl fmt::Display for WantedVcek {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (chip, tcb) = (hex::encode(&self.chip_id), self.tcb);
        match self.outdated {
            Some(old) => {
                write!(f, "the VCEK of chip {chip} is for TCB {old}, and the chip is at {tcb}")
            }
            None => write!(f, "there is no VCEK for chip {chip} at TCB {tcb}"),
        }?;
        write!(f, "; fetch {} and add it with `gec trust add --root FILE --as sev-snp`", self.url())
    }
}
