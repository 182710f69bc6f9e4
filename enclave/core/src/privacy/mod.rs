//! ACGP-5: personal data is taken out of each record before it is signed or logged, and is
//! forgotten by destroying its key. Credentials are taken out first, and are not kept at all.

mod erasure;
mod expiry;
mod marks;
mod reading;
mod scrub;
mod seal;
mod settings;
mod strip;
mod tools;
mod walk;

pub(crate) use expiry::ExpiryRun;
pub(crate) use marks::Marks;
pub use marks::subject_tag;
pub use scrub::holds_personal_data;
pub(crate) use scrub::{MARKED_TEXT, Originals};
