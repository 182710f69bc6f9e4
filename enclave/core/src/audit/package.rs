//! Type 5: the Audit Package (GAR 9), made in two passes and in flat memory.
//!
//! While the log is scanned, the core hands the host each item that belongs in the package, and
//! keeps only a digest of each section. The host then hands the sections back in order, and the
//! core writes and hashes the package around them.

use gec_records::buffer::{Buffer, Write};
use gec_records::entry::{Entry, Payload};
use gec_records::event::audit::{PackageAbandoned, PackageProduced, PackageRequested};
use gec_records::event::registry::Role;
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, List, Omit, Text};
use gec_records::key::Ed25519;
use gec_records::merkle::{Range, leaf_hash};
use gec_records::outcome::{Code, Created, Outcome};
use gec_records::package::{ChainOfCustody, PACKAGE_VERSION, Scope, Section};
use gec_records::request::RequestPackage;
use gec_records::retention::Stub;
use gec_records::scitt::PACKAGE_CONTENT_TYPE;
use gec_records::signature::Signature;
use gec_records::{Base64, Digest, Hasher, Time};

use super::scan::{Scan, Work};
use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail};
use crate::request::Caller;
use crate::state::Product;

pub(super) struct Selection {
    scope: Scope,
    /// For each section: what it must hash to, and whether it has an item yet.
    sections: [(Hasher, bool); Section::ALL.len()],
    /// The entries left out since the last that was put in.
    skipped: Range,
    /// The key of the latest boot that the package vouches for.
    attested: Option<Ed25519>,
    /// Present once the scan is known to be whole.
    checkpoint: Option<heapless::String<4096>>,
    /// The section being handed back, and its digest so far.
    assembly: Option<(Section, Hasher)>,
    content: Hasher,
    produced_at: Time,
}

impl Selection {
    pub fn new(scope: Scope) -> Self {
        let (sections, skipped) = (Default::default(), Range::starting_at(0));
        Self {
            scope,
            sections,
            skipped,
            attested: None,
            checkpoint: None,
            assembly: None,
            content: Hasher::default(),
            produced_at: Time::MIN,
        }
    }

    pub fn exclude(&mut self, sessions: &dyn Encode, out: &mut dyn Write) -> Result {
        self.select(Section::ExcludedSessions, sessions, out)
    }

    pub fn take(
        &mut self,
        entry: &Entry<'_>,
        payload: &Payload<'_>,
        in_scope: bool,
        attachment: Option<&[u8]>,
        out: &mut dyn Write,
    ) -> Result {
        use EventType::*;
        let (kind, record) = (payload.event_type, payload.record);
        if !in_scope && (!payload.is_context() || self.is_private(kind, record)) {
            return self.skip(entry.chain_hash);
        }
        let skipped = self.take_skipped(entry.sequence);
        self.select(Section::Entries, &Entry { skipped: listed(&skipped), ..*entry }, out)?;

        let attached = |hash_field| {
            let hash = record.get(hash_field).and_then(|hash| hash.decode().ok());
            let genuine = attachment.filter(|bytes| Some(Digest::of(bytes)) == hash);
            let json = genuine.and_then(|bytes| Json::assume_canonical(bytes).ok());
            json.ok_or_else(|| {
                refusal!(
                    Incomplete,
                    "the SAR or evidence of entry {} is missing or changed",
                    entry.sequence
                )
            })
        };
        let (section, item) = match kind {
            AttestationGapWarning => (Section::AttestationGaps, record),
            AlertFired => (Section::Alerts, record),
            CapViolation | CapHumanViolation => (Section::Violations, record),
            DrrRecorded => (Section::Drrs, record),
            PrdRegistered => (Section::Prds, record),
            SarGenerated => (Section::Sars, attached("sar_hash")?),
            EnclaveAttested => {
                self.attested = record.get("public_key").and_then(|key| key.decode().ok());
                (Section::Attestations, attached("evidence_hash")?)
            }
            _ => return Ok(()),
        };
        self.select(section, &item, out)
    }

    /// Of the registry, a package with a narrow scope shows only what its sessions may rest on: the
    /// people who approve and issue mandates, and its type of object.
    fn is_private(&self, kind: EventType, record: Json<'_>) -> bool {
        let Scope { session_range, so_type_filter, time_window } = self.scope;
        let is_narrow =
            session_range.is_some() || so_type_filter.is_some() || time_window.is_some();
        match Event::from_record(kind, record) {
            Ok(Event::PrincipalRegistered(new)) => {
                is_narrow && !matches!(new.principal_type, Role::Hem | Role::Operator)
            }
            Ok(Event::PrincipalRemoved(_)) => is_narrow,
            Ok(Event::ObjectTypeRegistered(new)) => {
                so_type_filter.is_some_and(|it| it != new.so_type_id)
            }
            _ => false,
        }
    }

    pub fn take_stub(&mut self, stub: &Stub<'_>, in_scope: bool, out: &mut dyn Write) -> Result {
        if !in_scope {
            return self.skip(stub.chain_hash);
        }
        let skipped = self.take_skipped(stub.sequence);
        self.select(Section::Entries, &Stub { skipped: listed(&skipped), ..*stub }, out)
    }

    fn skip(&mut self, chain_hash: Digest) -> Result {
        self.skipped.push(leaf_hash(&chain_hash.0)).or_refuse(Code::Incomplete, "the log")
    }

    /// Takes the roots of the entries before `end` that the host did not show.
    pub fn skip_to(&mut self, end: u64, roots: List<'_, Digest>) -> Result {
        self.skipped.extend(end, roots.iter()).or_refuse(Code::Incomplete, "the log")
    }

    /// The entries that were left out just before the one at `sequence`.
    fn take_skipped(&mut self, sequence: u64) -> Range {
        core::mem::replace(&mut self.skipped, Range::starting_at(sequence.saturating_add(1)))
    }

    fn select(&mut self, section: Section, item: &dyn Encode, out: &mut dyn Write) -> Result {
        let (digest, begun) =
            self.sections.get_mut(section as usize).or_refuse(Code::Internal, "section")?;
        if core::mem::replace(begun, true) {
            digest.update(b",");
        }
        item.encode(digest)?;
        out.put(&[b'0' | section as u8])?;
        item.encode(out)?;
        Ok(out.put(b"\n")?)
    }

    /// Ends the first pass. The package must hold the evidence for the key that will sign it.
    pub fn seal(&mut self, note: &[u8], witnesses: u64, signer: &Ed25519) -> Result {
        require!(self.attested == Some(*signer), Incomplete, "the scan stops short of this boot");
        // The host could add lines of its own to a note. Three, a blank one and two signatures
        // come before those of the witnesses.
        let lines = witnesses.saturating_add(6);
        let text = core::str::from_utf8(note).ok().filter(|it| it.lines().count() as u64 == lines);
        self.checkpoint = Some(
            text.and_then(|text| text.try_into().ok())
                .or_refuse(Code::Incomplete, "the checkpoint has extra lines")?,
        );
        Ok(())
    }
}

fn listed(skipped: &Range) -> Omit<List<'_, Digest>> {
    Omit((!skipped.roots().is_empty()).then_some(List::new(skipped.roots())))
}

/// Writes package text, and hashes it.
struct Content<'a>(&'a mut Hasher, &'a mut dyn Write);

impl Write for Content<'_> {
    fn put(&mut self, bytes: &[u8]) -> core::result::Result<(), gec_records::buffer::Full> {
        self.0.update(bytes);
        self.1.put(bytes)
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn request_package(
        &mut self,
        caller: &Caller<'_>,
        asked: RequestPackage,
    ) -> Result<Outcome<'static>> {
        let scope = self.granted_scope(caller.id, asked.scope.0)?;
        self.check_job_room(&scope)?;
        let (package_id, submit) = (self.new_id(), asked.submit.0 == Some(true));
        self.record(
            None,
            Event::PackageRequested(PackageRequested {
                package_id,
                auditor_id: caller.id,
                scope,
                submit,
            }),
        )?;
        Ok(Outcome::Created(Created { id: package_id }))
    }

    pub fn abandon_ungranted_packages(&mut self) -> Result {
        let ungranted = |gec: &Self| {
            gec.state.jobs.iter().find_map(|(id, job)| match job.product {
                Product::Package { auditor_id, .. }
                    if gec.granted_scope(auditor_id, Some(job.scope)).is_err() =>
                {
                    Some(*id)
                }
                _ => None,
            })
        };
        while let Some(package_id) = ungranted(self) {
            let reason = Text::new("the auditor's grant ended before the package was produced");
            self.record(None, Event::PackageAbandoned(PackageAbandoned { package_id, reason }))?;
        }
        Ok(())
    }

    pub fn take_package_part(
        &self,
        scan: &mut Scan,
        section: Section,
        text: &[u8],
        out: &mut P::Buffer,
    ) -> Result {
        let selection = self.advance(scan, Some(section), out)?;
        let (_, digest) = selection
            .assembly
            .as_mut()
            .or_refuse(Code::Incomplete, "the sections are out of order")?;
        digest.update(text);
        Ok(Content(&mut selection.content, out).put(text)?)
    }

    /// Checks and ends each section before `target`, or every section, and writes what stands
    /// between.
    fn advance<'s>(
        &self,
        scan: &'s mut Scan,
        target: Option<Section>,
        out: &mut P::Buffer,
    ) -> Result<&'s mut Selection> {
        let (Work::Package(selection), Product::Package { auditor_id, .. }) =
            (&mut scan.work, scan.job.product)
        else {
            return Err(refusal!(WrongPhase, "the scan is not for a package"));
        };
        let checkpoint = selection
            .checkpoint
            .as_deref()
            .or_refuse(Code::WrongPhase, "the scan has not finished")?;
        let mut text = Content(&mut selection.content, out);
        while selection.assembly.as_ref().is_none_or(|(section, _)| Some(*section) != target) {
            let next = match selection.assembly.take() {
                Some((section, digest)) => {
                    let expected = selection
                        .sections
                        .get(section as usize)
                        .map(|(digest, _)| digest.clone().finish());
                    require!(
                        expected == Some(digest.finish()),
                        Incomplete,
                        "`{section}` is not what the scan selected"
                    );
                    text.put(b"]")?;
                    Section::ALL.get((section as usize).saturating_add(1)).copied()
                }
                None => {
                    selection.produced_at = self.now;
                    Section::ALL.first().copied()
                }
            };
            let mut member = |lead: &str, value: &dyn Encode| {
                text.put(lead.as_bytes()).and_then(|()| value.encode(&mut text))
            };
            let opening = match next {
                Some(Section::AttestationGaps) => "{",
                Some(Section::Violations) => {
                    member(r#","auditor_id":"#, &auditor_id).map(|()| ",")?
                }
                Some(Section::Attestations) => r#","evidence":{"#,
                Some(Section::ExcludedSessions) => {
                    member(r#","checkpoint":"#, &checkpoint).map(|()| ",")?
                }
                Some(Section::Prds) => {
                    member(r#","sessions_opened":"#, &scan.coverage.seen.last_session)?;
                    member(r#","skipped":"#, &selection.skipped.roots())?;
                    member(r#"},"format_version":"#, &PACKAGE_VERSION)?;
                    member(r#","gec_instance_id":"#, &self.identity.instance)?;
                    member(r#","package_id":"#, &scan.id).map(|()| ",")?
                }
                Some(Section::Sars) => {
                    member(r#","produced_at":"#, &selection.produced_at)?;
                    member(r#","produced_by":"#, &auditor_id).map(|()| ",")?
                }
                Some(Section::Alerts | Section::Drrs | Section::Entries) => ",",
                None => {
                    require!(target.is_none(), Incomplete, "the sections are out of order");
                    member(r#","scope":"#, &scan.job.scope)?;
                    break;
                }
            };
            selection.assembly = next.map(|section| (section, Hasher::default()));
            let name = next.map_or("", Section::as_str);
            gec_records::buffer::format(&mut text, format_args!(r#"{opening}"{name}":["#))?;
        }
        Ok(selection)
    }

    /// `chain_of_custody` comes last, out of canonical order, because it is outside the hash.
    pub fn sign_package(
        &mut self,
        scan: &mut Scan,
        out: &mut P::Buffer,
        statement: &mut P::Buffer,
    ) -> Result {
        let (package_id, scope, product) = (scan.id, scan.job.scope, scan.job.product);
        let selection = self.advance(scan, None, out)?;
        let Product::Package { auditor_id, submit } = product else {
            return Err(refusal!(Internal, "not a package"));
        };
        require!(
            self.state.jobs.contains_key(&package_id),
            NotFound,
            "the package is no longer pending"
        );
        self.granted_scope(auditor_id, Some(scope))?;

        selection.content.update(b"}");
        let (package_hash, produced_at) =
            (core::mem::take(&mut selection.content).finish(), selection.produced_at);
        let signed = detail(format_args!("{package_hash}"));
        let kernel_signature =
            Signature::over(&[signed.as_bytes()], &self.identity.signer, self.identity.label);
        out.put(br#","chain_of_custody":"#)?;
        ChainOfCustody { package_hash, kernel_signature, produced_by: auditor_id, produced_at }
            .encode(out)?;
        out.put(b"}\n")?;

        let (scitt_entry_id, receipt) = (Omit::NONE, Omit::NONE);
        let produced = PackageProduced {
            service_record: Omit::NONE,
            package_id,
            auditor_id,
            scope,
            produced_at,
            package_hash,
            scitt_entry_id,
            statement: Omit::NONE,
            receipt,
        };
        if submit {
            let record = self.write(&produced, None)?;
            self.write_statement(
                PACKAGE_CONTENT_TYPE,
                package_id,
                None,
                record.bytes(),
                statement,
            )?;
        }
        self.record(None, Event::PackageProduced(produced))
    }

    /// GAR 10.2. `record` is the payload of a statement that we signed.
    pub fn record_package_receipt(
        &mut self,
        record: Json<'_>,
        entry_id: Text<'_>,
        statement: Base64<'_>,
        receipt: Base64<'_>,
        service_record: Omit<Base64<'_>>,
    ) -> Result {
        let produced: PackageProduced<'_> =
            record.decode().or_refuse(Code::ReceiptInvalid, "the statement's payload")?;
        let (scitt_entry_id, statement, receipt) =
            (entry_id.into(), statement.into(), receipt.into());
        self.record(
            None,
            Event::PackageProduced(PackageProduced {
                scitt_entry_id,
                statement,
                receipt,
                service_record,
                ..produced
            }),
        )
    }
}
