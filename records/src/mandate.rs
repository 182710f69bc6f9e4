//! Mandate JWTs (draft-sato-soos-mjwt).

use crate::json::{Json, List, Omit, Text};
use crate::key::{KeyId, PublicKey};
use crate::{Name, Time, Uuid};

record! {
    open struct Mandate<'a> {
        /// The operator or human who signed a root mandate, or the instance that signed a child.
        iss: Name,
        /// The agent.
        sub: Name,
        aud: KeyId,
        jti: Uuid,
        iat: u64,
        nbf: Omit<u64>,
        exp: u64,
        /// The agent's workload identity.
        wid: Text<'a>,
        cnf: Confirmation,
        so_id: Uuid,
        so_type_id: Name,
        human_principal_id: Name,
        /// A final `*` stands for any ending.
        cedar_actions: List<'a, Name>,
        /// The highest conformance level of GEC that may act on the mandate.
        mandate_ceiling: u64,
        permitted_states: Omit<List<'a, Name>>,
        permitted_phases: Omit<List<'a, Name>>,
        mission_ref: Omit<Name>,
        parent_mandate_id: Omit<Uuid>,
        /// Signed [`Delegation`]s, from the root mandate down to this one.
        delegation_chain: Omit<List<'a, Json<'a>>>,
        gec_cluster_id: Omit<Uuid>,
        /// Whether the parent's goal fails without this child.
        blocking: Omit<bool>,
        /// The child's share of its cluster's resource.
        budget: Omit<u64>,
        /// The one end user for whom the agent, and any that it delegates to, may act.
        on_behalf_of: Omit<Text<'a>>,
    }

    /// RFC 7800: the key that the agent must show it holds.
    struct Confirmation {
        jwk: PublicKey,
    }

    struct Delegation {
        issuer_id: Name,
        recipient_id: Name,
        mandate_jti: Uuid,
        issued_at: Time,
    }
}
