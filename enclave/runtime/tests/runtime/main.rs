mod interposer;
mod tpm;
