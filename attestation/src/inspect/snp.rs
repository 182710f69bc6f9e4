use std::fmt;

use super::{Inspection, Refusal, Unreadable};
use crate::snp::{Policy, Product, Report, Roots, SigningKey, SnpError, Tcb, certificate_table};
use crate::x509::Certificate;
use crate::{Malformed, encoding};

#[derive(Clone, Copy, Debug)]
pub struct SnpInput<'a> {
    pub report: &'a [u8],
    /// The VCEK or VLEK, its ASK or ASVK, and optionally the ARK; or a host's table of them.
    pub certificates: &'a [u8],
    pub crls: Option<&'a [u8]>,
    /// What REPORT_DATA must be. Fewer than 64 bytes are padded with zeros.
    pub report_data_hex: Option<&'a str>,
    pub policy: &'a Policy,
    pub at_unix: u64,
}

/// What the report says, whether or not it holds.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct SnpDetails {
    pub measurement: String,
    pub report_data: String,
    pub host_data: String,
    pub chip_id: String,
    pub version: u32,
    pub guest_svn: u32,
    pub policy: String,
    pub debug_allowed: bool,
    pub migration_agent_allowed: bool,
    pub vmpl: u32,
    pub signing_key: SigningKey,
    /// Absent, with the TCBs that it gives the layout of, if no certificate names a known product.
    pub product: Option<Product>,
    pub reported_tcb: Option<Tcb>,
    pub current_tcb: Option<Tcb>,
    pub committed_tcb: Option<Tcb>,
    pub launch_tcb: Option<Tcb>,
}

/// Appraises a report under AMD's pinned roots.
pub fn snp(input: SnpInput) -> Result<Inspection<SnpDetails>, Unreadable> {
    let unreadable = |error: SnpError| Unreadable::new(error.code(), error);
    let malformed = |error: Malformed| unreadable(error.into());
    let report = Report::parse(&encoding::binary(input.report)).map_err(unreadable)?;
    let certificates = Certificate::read_all(input.certificates).or_else(|error| {
        let table = certificate_table(&encoding::binary(input.certificates));
        table.ok().filter(|found| !found.is_empty()).ok_or_else(|| malformed(error))
    })?;
    let roots =
        input.crls.into_iter().try_fold(Roots::amd(), Roots::with_crls).map_err(malformed)?;
    let report_data = input.report_data_hex.map(padded).transpose().map_err(malformed)?;

    let bound_to = report_data.as_ref().unwrap_or(report.report_data());
    let outcome = report.verify(&certificates, &roots, input.policy, bound_to, input.at_unix);
    let refusal = outcome.err().map(|e| Refusal { code: e.code(), message: e.to_string() });
    let not_checked = [
        (input.crls.is_none(), "revocation, since no CRL was given"),
        (
            input.policy.minimum_tcb.is_empty(),
            "that the firmware is up to date, since no minimum TCB is set",
        ),
        (report_data.is_none(), "what REPORT_DATA binds"),
        (true, "that the measurement is of an approved launch"),
    ];
    let not_checked = not_checked.into_iter().filter_map(|(applies, item)| applies.then_some(item));
    let product = certificates.iter().find_map(|one| Product::certified_by(one).ok());
    Ok(Inspection::new(describe(&report, product), refusal, not_checked.collect()))
}

fn padded(text: &str) -> Result<[u8; 64], Malformed> {
    let mut bytes = encoding::hex(text)?;
    bytes.resize(bytes.len().max(64), 0);
    bytes.try_into().map_err(|_| Malformed::new("report data", "it is longer than 64 bytes"))
}

fn describe(report: &Report, product: Option<Product>) -> SnpDetails {
    let tcb = |version| product.map(|product| Tcb::decode(version, product));
    SnpDetails {
        measurement: hex::encode(report.measurement()),
        report_data: hex::encode(report.report_data()),
        host_data: hex::encode(report.host_data),
        chip_id: hex::encode(report.chip_id()),
        version: report.version,
        guest_svn: report.guest_svn,
        policy: format!("{:#x}", report.policy),
        debug_allowed: report.allows_debugging(),
        migration_agent_allowed: report.allows_migration_agent(),
        vmpl: report.vmpl,
        signing_key: report.signing_key,
        product,
        reported_tcb: tcb(report.reported_tcb),
        current_tcb: tcb(report.current_tcb),
        committed_tcb: tcb(report.committed_tcb),
        launch_tcb: tcb(report.launch_tcb),
    }
}

impl fmt::Display for SnpDetails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, signing_key, vmpl, policy, guest_svn, .. } = self;
        writeln!(
            f,
            "version {version}, {signing_key}, VMPL {vmpl}, policy {policy}, guest SVN {guest_svn}"
        )?;
        writeln!(f, "measurement   {}", self.measurement)?;
        writeln!(f, "report data   {}", self.report_data)?;
        writeln!(f, "host data     {}", self.host_data)?;
        writeln!(f, "chip id       {}", self.chip_id)?;
        if let Some((product, tcb)) = self.product.zip(self.reported_tcb) {
            writeln!(f, "reported TCB  {product} {tcb}")?;
        }
        Ok(())
    }
}
