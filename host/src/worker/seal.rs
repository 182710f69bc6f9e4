//! Compresses the parts of the journal that are no longer written to.

use std::time::Duration;

use crate::Error;
use crate::journal::{Folder, ReadLock, seal};
use crate::serving::Serving;

/// A session's close reads all its entries back, and that is cheapest before they are compressed.
/// So a part waits for its sessions, but for no longer than this, and only among so many parts.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const MOST_WAITING: usize = 16;

pub(super) fn tend(serving: &Serving) -> Result<(), Error> {
    let (files, mut outcome) = (&serving.config.files, Ok(()));
    let (journal, indexed) = (files.journal(), *serving.indexed.borrow());
    let parts = seal::unsealed(&journal)?;
    for (place, part) in parts.iter().enumerate().take_while(|_| !serving.has_ended()) {
        let path = Folder::Unsealed.path(&journal, *part);
        let waited = path.metadata().and_then(|file| file.modified()).map(|at| at.elapsed());
        let is_due = parts.len() - place > MOST_WAITING
            || !matches!(waited, Ok(Ok(waited)) if waited < LONGEST_WAIT)
            || (part.end.size <= indexed
                && !serving.read(|store| store.has_unfinished_session(part.entries()))?);
        if is_due {
            let _no_expiry = ReadLock::wait(files)?;
            // A run of expiry may have sealed it, and one that is damaged does not hold up the rest.
            if path.exists() {
                outcome = outcome.and(seal::seal(&journal, *part, &|| serving.has_ended()));
            }
        }
    }
    Ok(outcome?)
}
