//! Ties a report to its VCEK or VLEK certificate through AMD's extensions.

use x509_cert::der::Decode;
use x509_cert::der::asn1::Ia5StringRef;
use x509_cert::der::oid::ObjectIdentifier as Oid;

use super::{Product, Report, SigningKey, SnpError, Tcb};
use crate::Malformed;
use crate::x509::Certificate;

const PRODUCT_NAME: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.2");
const BOOTLOADER: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.3.1");
const TEE: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.3.2");
const SNP: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.3.3");
const MICROCODE: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.3.8");
const FMC: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.3.9");
const HARDWARE_ID: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.4");
const PROVIDER_ID: Oid = Oid::new_unwrap("1.3.6.1.4.1.3704.1.5");

pub(super) fn check(report: &Report, leaf: &Certificate) -> Result<Product, SnpError> {
    if !report.is_signed_by(&leaf.key()?) {
        return Err(SnpError::Signature);
    }
    let product = Product::certified_by(leaf)?;
    if report.cpu.is_some_and(|cpu| Product::from_cpu(cpu) != Some(product)) {
        return Err(SnpError::Product { certified: product, other: "the report's processor" });
    }
    match (report.signing_key, leaf.extension(HARDWARE_ID), leaf.extension(PROVIDER_ID)) {
        (SigningKey::Vcek, Some(hardware_id), None) => check_chip(report, product, hardware_id)?,
        (SigningKey::Vlek, None, Some(_)) => {}
        (kind, ..) => return Err(SnpError::SigningKey(kind)),
    }
    // The key is derived from the TCB, so old firmware cannot sign under a newer certificate.
    let (certified, reported) = (tcb(leaf, product)?, report.reported_tcb(product));
    if certified != reported {
        return Err(SnpError::TcbMismatch { certified, reported });
    }
    Ok(product)
}

/// What a VCEK is for, if that is the report's chip.
pub(super) fn for_same_chip(report: &Report, leaf: &Certificate) -> Option<(Product, Tcb)> {
    let product = Product::certified_by(leaf).ok()?;
    check_chip(report, product, leaf.extension(HARDWARE_ID)?).ok()?;
    Some((product, tcb(leaf, product).ok()?))
}

fn check_chip(report: &Report, product: Product, certified: &[u8]) -> Result<(), SnpError> {
    let length = product.chip_id_length();
    let zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
    let reported = report.chip_id();
    let same = certified.len() >= length && reported.strip_prefix(certified).is_some_and(zero);
    // A host may mask the id. The signature has already shown which chip this is.
    if same || zero(reported) {
        return Ok(());
    }
    Err(SnpError::ChipId { certified: certified.to_vec(), reported: reported.to_vec() })
}

fn decode<'a, T: Decode<'a>>(leaf: &'a Certificate, oid: Oid) -> Result<T, Malformed> {
    leaf.extension(oid).and_then(|der| T::from_der(der).ok()).ok_or_else(|| {
        Malformed::new("VCEK or VLEK certificate", format!("it has no usable extension {oid}"))
    })
}

impl Product {
    pub(super) fn chip_id_length(self) -> usize {
        if self == Self::Turin { 8 } else { 64 }
    }

    pub(crate) fn certified_by(leaf: &Certificate) -> Result<Self, SnpError> {
        let name: Ia5StringRef = decode(leaf, PRODUCT_NAME)?;
        let value = format!("{:?}", name.as_str());
        Self::from_name(name.as_str()).ok_or(SnpError::Unsupported { parameter: "product", value })
    }
}

fn tcb(leaf: &Certificate, product: Product) -> Result<Tcb, Malformed> {
    Ok(Tcb {
        fmc: (product == Product::Turin).then(|| decode(leaf, FMC)).transpose()?,
        bootloader: decode(leaf, BOOTLOADER)?,
        tee: decode(leaf, TEE)?,
        snp: decode(leaf, SNP)?,
        microcode: decode(leaf, MICROCODE)?,
    })
}
