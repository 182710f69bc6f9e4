//! The principals whose keys are kept in the deployment.

use anyhow::Result;
use gec_client::{Caller, Client};
use gec_os::keyfile;
use gec_records::Name;
use serde_json::json;

use crate::deployment::Deployment;

/// The principal with its key in `keys/`, which is made if there is none.
pub fn with_key(deployment: &Deployment, id: Name) -> Result<Caller> {
    let path = deployment.key_path(id);
    let signer = if path.exists() { keyfile::load(&path) } else { keyfile::create(&path) }?;
    Ok(Caller { id, signer })
}

/// Removes a principal, and sets its key aside.
pub fn remove(deployment: &Deployment, client: &Client, by: &Caller, name: Name) -> Result<()> {
    client.call(by, json!({"remove_principal": {"principal_id": name}}))?;
    // Or adding the name again would bring back a key that may have leaked.
    let path = deployment.key_path(name);
    if path.exists() {
        std::fs::rename(
            &path,
            path.with_added_extension(format!("removed-{}", gec_os::now().millis())),
        )?;
    }
    Ok(())
}
