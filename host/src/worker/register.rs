//! Registers a Signed Statement, and takes its receipt to the enclave.

use std::time::Instant;

use gec_os::file;
use gec_records::Digest;
use gec_records::wire::Command;
use gec_transparency::Progress;

use crate::Error;
use crate::serving::Serving;

/// Returns when to ask again, if the service has not finished. `attachment` is stored with the
/// entries that the receipt leads to.
pub(super) fn register(
    serving: &Serving,
    statement: &[u8],
    attachment: Option<Vec<u8>>,
) -> Result<Option<Instant>, Error> {
    // Outside services log a statement again if it is sent again, so the locator outlives a crash.
    // The statement need not be kept: the enclave makes the same bytes each time.
    let directory = serving.config.files.directory().join("registrations");
    let path = directory.join(Digest::of(statement).hex().to_string());
    let client = &serving.config.transparency;
    let progress = match std::fs::read_to_string(&path) {
        Ok(locator) => client.poll(&locator).inspect_err(|error| {
            if !error.is_transient() {
                let _start_again = std::fs::remove_file(&path);
            }
        }),
        Err(_) => client.submit(statement),
    };
    match progress? {
        Progress::Pending { locator, retry_after } => {
            file::create_directory(&directory)?;
            file::write(&path, locator)?;
            Ok(Some(Instant::now() + retry_after))
        }
        Progress::Done(done) => {
            let (receipt, entry_id, service_record) =
                (&done.receipt, &done.entry_id, &done.service_record);
            serving
                .pipeline
                .run(
                    &[Command::Registered { statement, receipt, entry_id, service_record }],
                    attachment,
                )?
                .answer
                .done()?;
            let _may_be_missing = std::fs::remove_file(&path);
            Ok(None)
        }
    }
}
