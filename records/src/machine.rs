//! What each kind of machine can do for an enclave. The runtime and whoever appraises it both go by
//! this table, and never by the kind's name.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Abilities {
    /// It gives evidence of the code that runs.
    pub attests: bool,
    /// It has keys that the verifier challenges before it believes that evidence.
    pub is_challenged: bool,
    /// A key outlives a boot. Otherwise each boot makes a successor.
    pub keeps_key: bool,
    /// It has a counter that only rises. Otherwise the verifier counts.
    pub counts_boots: bool,
}

pub const TPM: Abilities =
    Abilities { attests: true, is_challenged: true, keeps_key: true, counts_boots: true };

/// Its attestation key is certified, so there is nothing to challenge.
pub const CLOUD_TPM: Abilities = Abilities { is_challenged: false, ..TPM };

pub const SEV_SNP: Abilities =
    Abilities { attests: true, is_challenged: false, keeps_key: false, counts_boots: false };

/// A child of the host, whose key rests unsealed in the host's files.
pub const PROCESS: Abilities =
    Abilities { attests: false, is_challenged: false, keeps_key: true, counts_boots: false };
