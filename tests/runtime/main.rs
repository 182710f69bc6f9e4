mod detector;
mod interposer;
mod link;
mod snp;
mod tpm;
