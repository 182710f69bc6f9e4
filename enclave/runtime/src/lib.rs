//! The only process of the measured guest.
