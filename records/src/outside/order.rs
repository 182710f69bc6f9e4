//! What an operator orders the verifier to accept.

use crate::checkpoint::TreeHead;
use crate::json::{Omit, Text};
use crate::key::KeyId;
use crate::{Time, Uuid};

vocabulary! {
    enum OrderKind {
        /// Lets the instance's next new key come from another machine, once.
        ReplaceMachine = "replace_machine",
        DeclareCompromise = "declare_compromise",
        DeclareLoss = "declare_loss",
    }
}

record! {
    /// The claims of a token in which the operator tells the verifier to make an exception.
    struct Order<'a> {
        kind: OrderKind,
        /// An order is obeyed once.
        jti: Uuid,
        iat: u64,
        gec_instance_id: KeyId,
        reason: Text<'a>,
        /// For a compromise.
        key_id: Omit<KeyId>,
        compromised_at: Omit<Time>,
        /// For a loss: the log that remains, from which the instance goes on.
        remaining: Omit<TreeHead>,
    }
}
