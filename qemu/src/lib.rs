//! Builds the enclave image, predicts its measurements and launches it.
