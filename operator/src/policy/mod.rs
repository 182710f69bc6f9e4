//! Finding the mistakes in a Cedar policy, trying a request against it, and putting it in force.

mod lint;
mod shape;
mod source;
#[cfg(test)]
mod tests;
mod trial;

use anyhow::{Result, anyhow};
use gec_records::Digest;

pub use self::source::{Finding, Severity};
pub use self::trial::Trial;
use crate::deployment::{Deployment, POLICY_TEXT};

/// Fails on what the enclave would refuse. What it would take, and should not get, is a finding.
pub fn examine(policies: &str) -> Result<Vec<Finding>> {
    with_stack(|| Ok(source::examine(policies)?.1))
}

/// Signs a policy set, and has a running host boot with it. Returns its version and hash.
pub fn put_in_force(deployment: &Deployment, policies: &str) -> Result<(u64, Digest)> {
    let _pause = deployment.pause()?;
    let signed = with_stack(|| deployment.sign_policy(policies))?;
    gec_os::file::write(deployment.path(POLICY_TEXT), policies)?;
    Ok(signed)
}

/// Fails with the first error that `gec policy check` would report.
pub(crate) fn check_for_errors(policies: &str) -> Result<()> {
    let findings = examine(policies)?;
    let error = findings.into_iter().find(|finding| finding.severity == Severity::Error);
    error.map_or(Ok(()), |Finding { line, problem, .. }| Err(anyhow!("line {line}: {problem}")))
}

/// Cedar recurses on a policy's nesting, so it gets the stack that it has in the enclave.
fn with_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(gec_runtime::STACK_BYTES);
        let outcome = thread.spawn_scoped(scope, work)?.join();
        outcome.map_err(|_| anyhow!("Cedar could not handle the policy"))?
    })
}
