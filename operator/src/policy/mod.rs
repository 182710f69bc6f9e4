//! Finding the mistakes in a Cedar policy, trying it on made-up and on past requests, and putting it in force.

pub mod cases;
mod expression;
mod files;
mod lint;
mod originals;
pub mod replay;
mod shape;
mod source;
mod spelling;
#[cfg(test)]
mod tests;
mod tools;
mod trial;
mod world;

use anyhow::{Result, anyhow};
use gec_policy::Cedar;
use gec_records::Digest;

pub use self::files::Files;
pub use self::source::{Finding, Severity};
pub use self::tools::Tools;
pub use self::trial::{Trial, Tried};
pub use self::world::World;
use crate::deployment::{Deployment, POLICY_TEXT};

/// Fails on what the enclave would refuse. What it would take, and should not get, is a finding.
pub fn examine(policies: &str, tools: Option<&Tools>) -> Result<Vec<Finding>> {
    with_stack(|| Ok(source::examine(policies, tools)?.1))
}

/// Does `work` with the enclave's own evaluator.
fn evaluating<T: Send>(policies: &str, work: impl FnOnce(&Cedar) -> Result<T> + Send) -> Result<T> {
    with_stack(|| work(&source::examine(policies, None)?.0))
}

/// Signs a policy set, and has a running host boot with it. Returns its version and hash.
pub fn put_in_force(deployment: &Deployment, policies: &str) -> Result<(u64, Digest)> {
    let _pause = deployment.pause()?;
    deployment.change(|new| {
        gec_os::file::write(new.target(POLICY_TEXT)?, policies)?;
        with_stack(|| new.sign_policy(policies))
    })
}

/// Fails with the first error that `gec policy check` would report.
pub(crate) fn check_for_errors(policies: &str) -> Result<()> {
    let findings = examine(policies, None)?;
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
