//! The files beside the log: each must be there, be what the log says, and be the only ones.

use std::io::{self, ErrorKind};
use std::path::Path;

use gec_records::Uuid;
use gec_records::attestation::Evidence;
use gec_records::event::instance::EnclaveAttested;

use super::layout;
use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::log::Attachments;
use crate::{Source, text};

/// File managers leave these in any folder that they show.
const LITTER: [&str; 3] = [".DS_Store", "Thumbs.db", "desktop.ini"];

#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub source: Source<'a>,
    pub directory: &'a Path,
}

/// `missing` is the finding if the file is not there at all.
pub fn unreadable(inquiry: &mut Inquiry<'_>, name: &str, missing: Code, error: &io::Error) {
    match error.kind() {
        ErrorKind::NotFound => inquiry.fail_in(name, missing, "the file is missing"),
        _ => inquiry.fail_in(name, Code::FileMalformed, format_args!("it cannot be read: {error}")),
    }
}

/// Text may have been saved another way. Anything else must be the same bytes.
pub fn is_same(name: &str, found: &[u8], expected: &[u8]) -> bool {
    found == expected
        || match name.rsplit_once('.') {
            Some((_, "json")) => {
                text::json(found, &mut Vec::new()).is_ok_and(|json| json.as_bytes() == expected)
            }
            Some((_, "pem" | "jwt")) => text::plain(found) == text::plain(expected),
            _ => false,
        }
}

impl Files<'_> {
    pub fn read(&self, inquiry: &mut Inquiry<'_>, name: &str, missing: Code) -> Option<Vec<u8>> {
        text::read(self.source, &self.directory.join(name))
            .map_err(|error| unreadable(inquiry, name, missing, &error))
            .ok()
    }

    /// `code` is the finding if the file has other content.
    pub fn expect(&self, inquiry: &mut Inquiry<'_>, name: &str, expected: &[u8], code: Code) {
        let found = self.read(inquiry, name, Code::FileMissing);
        if found.is_some_and(|found| !is_same(name, &found, expected)) {
            inquiry.fail_in(
                name,
                code,
                "the file was changed or replaced: it is not what the log holds",
            );
        }
    }

    /// Refuses each name in `folder` that the log does not account for.
    pub fn allow_only(
        &self,
        inquiry: &mut Inquiry<'_>,
        folder: &str,
        is_known: impl Fn(&str) -> bool,
    ) {
        let listed = self.source.list(&self.directory.join(folder), |name| {
            if !is_known(name) && !LITTER.contains(&name) {
                let path = Path::new(folder).join(name);
                let message = "nothing in the log vouches for this file";
                inquiry.fail_in(&path.to_string_lossy(), Code::FileUnexpected, message);
            }
        });
        // Archives drop empty folders, and each file that should be there has its own finding.
        if let Some(error) = listed.err().filter(|error| error.kind() != ErrorKind::NotFound) {
            unreadable(inquiry, folder, Code::FileMissing, &error);
        }
    }
}

impl Attachments for Files<'_> {
    fn evidence(&mut self, inquiry: &mut Inquiry<'_>, id: Uuid) -> Option<Vec<u8>> {
        let name = format!("{}/{}", layout::attestation(id), layout::WHOLE_EVIDENCE);
        self.read(inquiry, &name, Code::FileMissing)
    }

    fn sar(&mut self, inquiry: &mut Inquiry<'_>, id: Uuid) -> Option<Vec<u8>> {
        self.read(inquiry, &layout::sar(id), Code::SarMissing)
    }

    fn sar_file(&self, id: Uuid) -> String {
        layout::sar(id)
    }

    fn evidence_copies(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        record: &EnclaveAttested<'_>,
        evidence: &Evidence<'_>,
    ) {
        let parts = layout::evidence_parts(evidence, record.result);
        let Some(parts) = inquiry.accept(Code::EvidenceRefused, parts) else { return };
        let folder = layout::attestation(record.attestation_id);
        for (name, content) in &parts {
            self.expect(inquiry, &format!("{folder}/{name}"), content, Code::FileDiffers);
        }
        self.allow_only(inquiry, &folder, |name| {
            name == layout::WHOLE_EVIDENCE || parts.iter().any(|(part, _)| *part == name)
        });
    }

    fn scitt_copies(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        id: Uuid,
        statement: &[u8],
        receipt: &[u8],
    ) {
        self.expect(inquiry, &layout::statement(id), statement, Code::StatementInvalid);
        self.expect(inquiry, &layout::receipt(id), receipt, Code::ReceiptInvalid);
    }
}
