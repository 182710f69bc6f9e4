//! Verifies an Audit Package (GAR 9) as a stream, however its JSON is laid out.

mod reader;
mod scope;

use std::io;
use std::path::Path;

use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::json::{Decode, Json, List, Text};
use gec_records::key::KeyId;
use gec_records::package::{ChainOfCustody, PACKAGE_VERSION, Section, SessionRange};
use gec_records::{Digest, Hasher, Name, Time, Uuid};

use self::reader::{Elements, Index, NESTED, Reader};
use self::scope::Selection;
use crate::Source;
use crate::finding::Code;
use crate::held::Held;
use crate::inquiry::{Extent, Inquiry, Outcome};
use crate::log::Observer;
use crate::log::{Attachments, Log, Taken};
use crate::verify::{Case, Meter};

const CUSTODY: &str = "chain_of_custody";
/// The members that are not [`Section`]s.
const SMALL: [&str; 11] = [
    "auditor_id",
    CUSTODY,
    "evidence.checkpoint",
    "evidence.sessions_opened",
    "evidence.skipped",
    "format_version",
    "gec_instance_id",
    "package_id",
    "produced_at",
    "produced_by",
    "scope",
];

fn name_of(section: Section) -> String {
    match section {
        Section::Attestations | Section::ExcludedSessions => format!("{NESTED}.{section}"),
        _ => section.to_string(),
    }
}

/// Returns, with the outcome, the log that the package says it was made from.
pub fn check(
    case: &mut Case<'_, '_>,
    path: &Path,
    held: Held,
    observer: Option<&mut dyn Observer>,
) -> (Outcome, Option<TreeHead>) {
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let mut inquiry = Inquiry::new(case.trust, Extent::Scope, &file);
    inquiry.outcome.has_package = true;
    let checked = Package::open(case.source, path, &file)
        .and_then(|package| package.check(&mut inquiry, &mut case.meter, Log::new(held, observer)));
    inquiry.entry = None;
    let checked =
        checked.map_err(|error| format!("it cannot be read as an Audit Package: {error}"));
    let head = inquiry.accept(Code::PackageMalformed, checked);
    (inquiry.finish(), head)
}

struct Package<'a> {
    source: Source<'a>,
    path: &'a Path,
    file: &'a str,
    index: Index,
    /// Each is read once, so that what is hashed is what was checked.
    small: Vec<(&'static str, Vec<u8>)>,
}

impl<'a> Package<'a> {
    fn open(source: Source<'a>, path: &'a Path, file: &'a str) -> io::Result<Self> {
        let mut package =
            Self { source, path, file, index: Reader::index(source, path)?, small: Vec::new() };
        for name in SMALL {
            package.small.push((name, package.reader(name)?.value()?));
        }
        let version: u64 = package.member("format_version")?;
        if !(1..=PACKAGE_VERSION).contains(&version) {
            return Err(io::Error::other(format!("it has version {version}; use a newer program")));
        }
        Ok(package)
    }

    fn reader(&self, name: &str) -> io::Result<Reader> {
        let position =
            self.index.get(name).ok_or_else(|| io::Error::other(format!("`{name}` is missing")));
        Reader::at(self.source, self.path, *position?)
    }

    fn elements(&self, section: Section) -> io::Result<Elements> {
        Elements::new(self.reader(&name_of(section))?)
    }

    fn member<'s, T: Decode<'s>>(&'s self, name: &str) -> io::Result<T> {
        let value = self.small.iter().find(|(small, _)| *small == name);
        let (_, value) =
            value.ok_or_else(|| io::Error::other(format!("`{name}` is not a known member")))?;
        let json = Json::assume_canonical(value).map_err(io::Error::other)?;
        json.decode().map_err(|error| io::Error::other(error.at(name)))
    }

    fn check(
        &self,
        inquiry: &mut Inquiry<'_>,
        meter: &mut Meter<'_>,
        mut log: Log<'_>,
    ) -> io::Result<TreeHead> {
        log.chain.is_excerpt = true;
        let note = self.member::<Text<'_>>("evidence.checkpoint")?.to_string();
        let checkpoint = Checkpoint::parse(note.as_bytes()).map_err(io::Error::other)?;
        let mut selection =
            Selection::new(self.member("scope")?, self.member("evidence.sessions_opened")?);
        let (evidence, sars) =
            (self.elements(Section::Attestations)?, self.elements(Section::Sars)?);
        let mut arrays = Arrays { file: self.file, evidence, sars };
        let (mut scratch, (_, total)) = (Vec::new(), self.source.open(self.path)?);

        let hash = self.hash(|section, element, position| {
            inquiry.entry = None;
            meter.show(position, total);
            match section {
                Section::Entries => match &log.take(inquiry, element, &mut scratch, &mut arrays) {
                    Some(Taken::Whole(step)) => selection.take(inquiry, step),
                    Some(Taken::Expired(stub)) => selection.admit(inquiry, stub.session.0),
                    None => {}
                },
                Section::ExcludedSessions => {
                    let json = Json::assume_canonical(element).map_err(io::Error::other)?;
                    let one = json.decode().map(|first| SessionRange { first, last: first });
                    let run = one.or_else(|_| json.decode());
                    selection.exclude(
                        inquiry,
                        run.map_err(|error| io::Error::other(error.at(section.as_str())))?,
                    );
                }
                _ => selection.found(section, element),
            }
            Ok(())
        })?;
        meter.show(total, total);

        inquiry.entry = None;
        let skipped: List<'_, Digest> = self.member("evidence.skipped")?;
        log.chain.skip_to(inquiry, checkpoint.head.size, skipped.iter());
        let head = log.finish(inquiry);
        log.check_checkpoint(inquiry, self.file, &checkpoint, head);
        selection.finish(inquiry, &log.sessions.lost);
        self.check_custody(inquiry, &log, hash)?;
        Ok(checkpoint.head)
    }

    /// Hashes the canonical form less [`CUSTODY`], and hands over each element on the way.
    fn hash(
        &self,
        mut take: impl FnMut(Section, &[u8], u64) -> io::Result<()>,
    ) -> io::Result<Digest> {
        if let Some(section) =
            Section::ALL.iter().find(|section| !self.index.contains_key(&name_of(**section)))
        {
            return Err(io::Error::other(format!("`{section}` is missing")));
        }
        let (mut hasher, mut lead, mut was_nested) = (Hasher::default(), "{", false);
        // The index is sorted, and each known name is ASCII, so this is the canonical order.
        for name in self.index.keys().filter(|name| *name != CUSTODY) {
            let inner = name.split_once('.').map(|(_, inner)| inner);
            let close = if was_nested && inner.is_none() { "}" } else { "" };
            hasher.update(format!("{close}{lead}\"{}\":", inner.unwrap_or(name)).as_bytes());
            (lead, was_nested) = (if name == NESTED { "{" } else { "," }, inner.is_some());
            if let Some(section) = Section::ALL.iter().find(|section| name_of(**section) == *name) {
                let (mut elements, mut separator) = (self.elements(*section)?, "");
                hasher.update(b"[");
                while let Some(element) = elements.read()? {
                    hasher.update(std::mem::replace(&mut separator, ",").as_bytes());
                    hasher.update(&element);
                    take(*section, &element, elements.position())?;
                }
                hasher.update(b"]");
            } else if name != NESTED {
                hasher.update(self.member::<Json<'_>>(name)?.as_bytes());
            }
        }
        hasher.update(b"}");
        Ok(hasher.finish())
    }

    fn check_custody(
        &self,
        inquiry: &mut Inquiry<'_>,
        log: &Log<'_>,
        hash: Digest,
    ) -> io::Result<()> {
        let custody: ChainOfCustody = self.member(CUSTODY)?;
        self.member::<Uuid>("package_id")?;
        let edited =
            "the package was changed after it was signed: it does not match `package_hash`";
        inquiry.require(custody.package_hash == hash, Code::PackageEdited, edited);
        let fields = [
            ("produced_by", custody.produced_by == self.member::<Name>("produced_by")?),
            ("auditor_id", custody.produced_by == self.member::<Name>("auditor_id")?),
            ("produced_at", custody.produced_at == self.member::<Time>("produced_at")?),
        ];
        inquiry.compare(Code::PackageCustody, "the chain of custody", &fields);
        let instance = [(
            "gec_instance_id",
            inquiry.outcome.instance == Some(self.member::<KeyId>("gec_instance_id")?),
        )];
        inquiry.compare(Code::InstanceMismatch, "the package's attestations", &instance);

        let (signature, signed) = (custody.kernel_signature, custody.package_hash.to_string());
        inquiry.outcome.counts.signatures += 1;
        let signer =
            log.attestations.in_force().map(|attested| attested.signatory).filter(|signer| {
                signer.id == signature.key_id
                    && signer.key.verify(&[signed.as_bytes()], &signature.signature.0).is_ok()
            });
        let signer = signer.ok_or("the package is not signed by the key that was attested last");
        if let Some(signer) = inquiry.accept(Code::PackageCustody, signer) {
            let message = format_args!(
                "the package is labelled {}, but its key is {}",
                signature.label, signer.label
            );
            inquiry.require(signature.label == signer.label, Code::LabelMismatch, message);
        }
        Ok(())
    }
}

/// The two arrays whose elements the entries name by hash, read in step with the entries.
struct Arrays<'a> {
    file: &'a str,
    evidence: Elements,
    sars: Elements,
}

impl Attachments for Arrays<'_> {
    fn evidence(&mut self, inquiry: &mut Inquiry<'_>, id: Uuid) -> Option<Vec<u8>> {
        let next = inquiry.accept(Code::PackageMalformed, self.evidence.read())?;
        inquiry.accept(
            Code::PackageSection,
            next.ok_or_else(|| format!("the evidence of attestation {id} is missing")),
        )
    }

    fn sar(&mut self, inquiry: &mut Inquiry<'_>, id: Uuid) -> Option<Vec<u8>> {
        let next = inquiry.accept(Code::PackageMalformed, self.sars.read())?;
        inquiry.accept(Code::SarMissing, next.ok_or_else(|| format!("SAR {id} is missing")))
    }

    fn sar_file(&self, _: Uuid) -> String {
        self.file.to_owned()
    }
}
