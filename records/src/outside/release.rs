//! What a release measures to, as a trust file holds it.

use crate::json::{List, Omit, Text};
use crate::{Digest, Time};

record! {
    /// All that is needed to work out the PCRs of an image of this release, given its anchors.
    struct Release<'a> {
        name: Text<'a>,
        /// The commit that it says it was built from.
        commit: Omit<&'a str>,
        /// The events of the firmware and the kernel, which no deployment changes.
        events: List<'a, Measurement<'a>>,
        /// The kernel's command line, up to the anchors.
        kernel_parameters: &'a str,
        initramfs: Digest,
        /// Evidence from after this time no longer matches it.
        withdrawn_at: Omit<Time>,
    }

    struct Measurement<'a> {
        pcr: u64,
        label: &'a str,
        digest: Digest,
    }
}
