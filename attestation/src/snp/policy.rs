//! What a genuine report must also say.

use std::collections::BTreeMap;

use super::{Product, Report, SnpError, Tcb};

/// The default refuses debugging, migration agents and any VMPL but 0, and sets no minimum TCB.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// Code at any level can ask for a report with the same measurement and data of its choosing,
    /// so only the level of the measured code is accepted.
    pub vmpl: u32,
    pub allow_debug: bool,
    pub allow_migration_agent: bool,
    /// Levels are not comparable across products. Once one is listed, the unlisted are refused.
    pub minimum_tcb: BTreeMap<Product, Tcb>,
}

impl Policy {
    pub(super) fn check(&self, report: &Report, product: Product) -> Result<(), SnpError> {
        if report.allows_debugging() && !self.allow_debug {
            return Err(SnpError::Debug);
        }
        if report.allows_migration_agent() && !self.allow_migration_agent {
            return Err(SnpError::MigrationAgent);
        }
        if report.vmpl != self.vmpl {
            return Err(SnpError::Vmpl { expected: self.vmpl, found: report.vmpl });
        }
        if self.minimum_tcb.is_empty() {
            return Ok(());
        }
        let minimum = self.minimum_tcb.get(&product).ok_or(SnpError::NoMinimumTcb(product))?;
        // An update does not mend a guest that was launched before it, nor one that can be undone.
        for (stage, tcb) in [
            ("reported", report.reported_tcb),
            ("committed", report.committed_tcb),
            ("launch", report.launch_tcb),
        ] {
            if let Some((component, minimum, found)) = Tcb::decode(tcb, product).shortfall(*minimum)
            {
                return Err(SnpError::TcbTooLow { stage, component, minimum, found });
            }
        }
        Ok(())
    }
}
