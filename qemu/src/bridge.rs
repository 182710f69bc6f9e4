//! Finding `vhost-device-vsock`, which Debian 12 does not package, or else building it.

use std::env;
use std::path::{Path, PathBuf};

use crate::file::{default_cache_dir, env_path};
use crate::program::{CARGO, ProgramError, VSOCK_BRIDGE, locate};

const VARIABLE: &str = "GEC_VHOST_VSOCK";
const VERSION: &str = "0.3.0";

pub(crate) fn find_vsock_bridge() -> Result<PathBuf, ProgramError> {
    if let Some(named) = env_path(VARIABLE) {
        let remedy = "correct or unset GEC_VHOST_VSOCK";
        return locate(&named)
            .ok_or(ProgramError::Missing { program: named.display().to_string(), remedy });
    }
    let within = |root: Option<PathBuf>, dir| locate(&root?.join(dir).join(VSOCK_BRIDGE.name));
    let own_dir = || Some(env::current_exe().ok()?.parent()?.to_owned());
    let cargo_home = || env_path("CARGO_HOME").or_else(|| Some(env::home_dir()?.join(".cargo")));
    // The package's own copy comes first, then one that `cargo install` put beside this program.
    match within(own_dir(), "../libexec/gec").or_else(|| within(own_dir(), "")) {
        Some(own) => Ok(own),
        None => VSOCK_BRIDGE.find().or_else(|missing| {
            within(default_cache_dir().ok(), "bin")
                .or_else(|| within(cargo_home(), "bin"))
                .ok_or(missing)
        }),
    }
}

/// Whether the bridge is missing, and [`build_vsock_bridge`] can mend that.
pub fn can_build_vsock_bridge() -> bool {
    env_path(VARIABLE).is_none() && find_vsock_bridge().is_err() && CARGO.find().is_ok()
}

/// Builds the pinned release into `cache_dir`, where a launch then finds it.
pub fn build_vsock_bridge(cache_dir: &Path) -> Result<(), ProgramError> {
    let install = ["install", "--quiet", "--locked", "--version", VERSION, VSOCK_BRIDGE.name];
    CARGO.run(|command| _ = command.args(install).arg("--root").arg(cache_dir)).map(drop)
}
