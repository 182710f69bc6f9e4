//! Holds a caller to the roles that each operation declares.

use gec_records::event::registry::Role;
use gec_records::request::OperationType;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::request::Caller;

/// A Governance Admin who could register a person could give themselves any right.
pub(crate) fn may_manage(caller: &Caller<'_>, role: Role) -> Result {
    require!(
        caller.role == Role::Operator || matches!(role, Role::Agent | Role::EventSource),
        Forbidden,
        "only an operator registers or removes a principal of type {role}"
    );
    Ok(())
}

impl<P: Platform> Gec<'_, P> {
    pub fn authorise(&self, caller: &Caller<'_>, kind: OperationType) -> Result {
        let role = caller.role;
        // An earlier operation of the same request may have removed its sender.
        match self.state.principal(&caller.id, role) {
            Ok(principal) if kind.roles().contains(&role) => {
                self.check_signed_in(caller, principal, kind)
            }
            _ => Err(refusal!(Forbidden, "a principal of type {role} may not {kind}")),
        }
    }
}
