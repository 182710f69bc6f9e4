//! Witnessing by C2SP tlog-witness (c2sp.org/tlog-witness). A witness sees only checkpoints, and
//! cosigns one only with proof that it extends the last.
//!
//! [`Witness`] is the service. A log keeps a [`Tree`] for its proofs, and asks a [`Panel`].

mod panel;
mod request;
mod router;
mod service;
mod tree;

pub use panel::{Member, Panel, Shortfall};
pub use request::AddCheckpoint;
pub use router::router;
pub use service::{Error, Witness};
pub use tree::Tree;
