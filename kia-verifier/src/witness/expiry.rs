//! Stubs, which the verifier meets when it reads a log again after a declared loss.
//!
//! A stub's hashes do not cover its type, so a host could pass off any entry as an expired one.
//! Only the `RECORDS_EXPIRED` entry that it cites shows that it is not hiding something.

use std::collections::btree_map::{BTreeMap, Entry};

use gec_records::Digest;
use gec_records::key::KeyId;
use gec_records::retention::Stub;

use crate::store::{Instance, Store};
use crate::{EntryProblem, Error};

/// Nothing expires before it is witnessed, so only the remaining log can have stubs.
pub(super) fn admit(instance: &Instance, stub: &Stub<'_>) -> Result<(), Error> {
    let remaining = instance.loss.map_or(0, |loss| loss.remaining.size);
    match stub.sequence < stub.expired_by && stub.expired_by < remaining {
        true => Ok(()),
        false => Err(EntryProblem::PayloadMissing.at(stub.sequence)),
    }
}

pub(super) fn fold(store: Store<'_>, instance: KeyId, stubs: &[Stub<'_>]) -> Result<(), Error> {
    let mut digests = BTreeMap::new();
    for stub in stubs {
        let digest = match digests.entry(stub.expired_by) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(store.take_unvouched(instance, stub.expired_by)?.unwrap_or(Digest::ZERO))
            }
        };
        *digest = stub.fold(*digest);
    }
    digests.into_iter().try_for_each(|(cited, digest)| store.add_unvouched(instance, cited, digest))
}

/// Refuses a log of `size` entries that has passed a cited entry without finding evidence there.
pub(super) fn require_evidence(store: Store<'_>, instance: KeyId, size: u64) -> Result<(), Error> {
    match store.first_unvouched(instance)?.filter(|cited| *cited < size) {
        Some(cited) => Err(EntryProblem::ExpiryUnproved.at(cited)),
        None => Ok(()),
    }
}
