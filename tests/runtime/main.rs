mod clouds;
mod detector;
mod interposer;
mod link;
mod makers;
#[path = "../support/needs.rs"]
mod needs;
mod snp;
mod tpm;
mod workshop;
