//! Signs requests to a GEC, retries them safely, and believes only what the enclave has signed.
//!
//! An agent that calls tools needs only a [`Session`]:
//!
//! ```no_run
//! use std::time::{Duration, Instant};
//!
//! use gec_client::{Agent, Ending, Session};
//! use gec_records::event::session::CedarOutcome;
//! use gec_records::name;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let by = || Instant::now() + Duration::from_secs(5);
//! let agent = Agent::load("bot.credentials.json".as_ref())?;
//! let mut session = Session::open(agent, Duration::from_secs(3600), by())?;
//! let decided = session.declare(name!("tool:refund"), &serde_json::json!({"amount": 20}), by())?;
//! if decided.decision == CedarOutcome::Permit {
//!     // Pay the refund here.
//!     session.note_result(b"refund 4417 is paid");
//!     session.record(Ending::Done, by())?;
//! }
//! session.close(by())?;
//! # Ok(())
//! # }
//! ```
//!
//! Any other operation goes through a [`Client`]: typed, in a [`Batch`], or as JSON.

mod agent;
mod arguments;
mod batch;
mod caller;
mod client;
mod credentials;
mod decision;
mod error;
mod json;
mod session;

pub use agent::{Agent, CallError};
pub use batch::{Acknowledged, Batch, Request};
pub use caller::{Caller, Extras, MandateTerms, new_uuid};
pub use client::{Attestation, Client};
pub use credentials::{Credentials, CredentialsError};
pub use decision::Escalation;
pub use error::Error;
pub use json::Answer;
pub use session::{Ending, Refusal, Session, Task};
