//! Offline verification of exports and Audit Packages.
