//! Who may ask for what, and how often (ACGP-5 2.2 and 9).

mod refusals;
mod roles;
mod sign_in;

pub(crate) use refusals::{Rates, Refusals};
pub(crate) use roles::may_manage;
