//! The core, driven through its wire commands by an honest or a hostile host.

mod access;
mod alerts;
mod attestation;
mod boot;
mod capacities;
mod clusters;
mod conformance;
mod escalation;
mod intents;
mod mandates;
mod packages;
mod policies;
mod privacy;
mod prohibitions;
mod properties;
mod recovery;
mod registry;
mod reported;
mod reports;
mod requests;
mod restore;
mod retention;
mod revocation;
mod sar;
mod sign_in;
mod steps;
