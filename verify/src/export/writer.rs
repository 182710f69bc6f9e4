//! Writes an export from a stream of entries, in flat memory.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use gec_records::attestation::Evidence;
use gec_records::checkpoint::{Checkpoint, CheckpointError};
use gec_records::entry::{Chain, ChainError, Entry, Line};
use gec_records::event::EventType;
use gec_records::event::instance::EnclaveAttested;
use gec_records::event::session::{SarGenerated, SarScittSubmitted};
use gec_records::json::{Encode, Json, List};
use gec_records::key::{Ed25519, PublicKey};
use gec_records::retention::{ExpiryError, Unvouched};
use gec_records::sar::Sar;
use gec_records::{Digest, Uuid};

use super::layout::{self, Manifest, PERIOD_VERSION};
use crate::text;
use crate::verify::{Unreadable, read_trust};

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error("{} is not empty; export to a new directory", .0.display())]
    NotEmpty(PathBuf),
    #[error("cannot write {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("the log is damaged: {0}; rebuild the store from its journal and export again")]
    Chain(#[from] ChainError),
    #[error("{0}; export again when the verifier has witnessed the expiry, or rebuild the store")]
    Expiry(#[from] ExpiryError),
    #[error("entry {sequence} cannot be exported: {problem}; rebuild the store from its journal")]
    Entry { sequence: u64, problem: String },
    #[error("{0}; export again when the verifier has witnessed the log")]
    Checkpoint(#[from] CheckpointError),
    #[error(
        "the checkpoint, of {covered} entries, is not that of the {written} that were exported; \
         export exactly the entries that it covers"
    )]
    Uncovered { covered: u64, written: u64 },
    #[error(
        "the period and its proof do not give the checkpoint's root, so the index is not of this \
         journal; delete it while the deployment is stopped, and `gec up` makes it again"
    )]
    Unproven,
    #[error(transparent)]
    Trust(#[from] Unreadable),
}

/// The checkpoint is written last, so an export that was interrupted never verifies.
pub struct Writer {
    directory: PathBuf,
    log: BufWriter<File>,
    ales: BufWriter<File>,
    chain: Chain,
    unvouched: Box<Unvouched>,
    keys: Vec<Ed25519>,
    key_in_force: Option<Ed25519>,
    services: Vec<PublicKey>,
    /// The statement signatures of the SARs that are submitted and not yet generated.
    submitted: HashMap<Uuid, [u8; 64]>,
}

fn at(path: PathBuf) -> impl FnOnce(io::Error) -> ExportError {
    |source| ExportError::Io { path, source }
}

impl Writer {
    /// Makes `directory`, which may exist if it is empty.
    pub fn create(directory: impl AsRef<Path>) -> Result<Self, ExportError> {
        let directory = directory.as_ref().to_owned();
        let listing = fs::create_dir_all(&directory).and_then(|()| fs::read_dir(&directory));
        if listing.map_err(at(directory.clone()))?.next().is_some() {
            return Err(ExportError::NotEmpty(directory));
        }
        for name in [layout::SARS, layout::SCITT, layout::EVIDENCE] {
            fs::create_dir(directory.join(name)).map_err(at(directory.join(name)))?;
        }
        let open = |name| {
            let path = directory.join(name);
            File::create_new(&path).map(BufWriter::new).map_err(at(path))
        };
        Ok(Self {
            log: open(layout::LOG)?,
            ales: open(layout::ALES)?,
            directory,
            chain: Chain::EMPTY,
            unvouched: Box::default(),
            keys: Vec::new(),
            key_in_force: None,
            services: Vec::new(),
            submitted: HashMap::new(),
        })
    }

    /// Adds the next entry or stub, with or without its newline. The attachment of `SAR_GENERATED`
    /// is the signed SAR, and that of `ENCLAVE_ATTESTED` is the canonical [`Evidence`].
    pub fn push(&mut self, line: &[u8], attachment: Option<&[u8]>) -> Result<(), ExportError> {
        let line = line.trim_ascii_end();
        let read = Line::read(line).map_err(ChainError::from)?;
        self.chain.skip_before(&read).map_err(|_| ChainError::Link(read.sequence()))?;
        match read {
            Line::Whole(entry) => self.entry(&entry, attachment)?,
            Line::Expired(stub) => {
                self.chain.follow_stub(&stub)?;
                self.unvouched.add(&stub)?;
            }
        }
        append(&mut self.log, line).map_err(|error| at(self.directory.join(layout::LOG))(error))
    }

    fn entry(&mut self, entry: &Entry<'_>, attachment: Option<&[u8]>) -> Result<(), ExportError> {
        let payload = self.chain.follow(entry)?;
        let record = payload.record;
        match payload.event_type {
            EventType::EnclaveAttested => {
                self.attestation(&self.read(record.decode())?, attachment)?;
            }
            EventType::SarScittSubmitted => {
                let submitted: SarScittSubmitted<'_> = self.read(record.decode())?;
                let receipt = self.read(submitted.receipt.to_vec())?;
                self.submitted.insert(submitted.sar_id, submitted.statement_signature.0);
                self.store(&layout::receipt(submitted.sar_id), &receipt)?;
            }
            EventType::SarGenerated => self.sar(&self.read(record.decode())?, attachment)?,
            EventType::RecordsExpired => {
                let evidence = self.read(record.decode())?;
                self.unvouched.vouch(entry.sequence, &evidence)?;
            }
            kind if kind.is_ale() => append(&mut self.ales, record.as_bytes())
                .map_err(|error| at(self.directory.join(layout::ALES))(error))?,
            _ => {}
        }
        Ok(())
    }

    /// Ends the export with the cosigned checkpoint over exactly the entries that were pushed.
    pub fn finish(self, checkpoint: &[u8], trust: &[u8]) -> Result<(), ExportError> {
        let entries = 0..self.chain.size();
        let head = Checkpoint::parse(checkpoint)?.head;
        if head != self.chain.head() {
            return Err(ExportError::Uncovered { covered: head.size, written: entries.end });
        }
        self.finish_period(checkpoint, trust, entries, &[])
    }

    /// Ends an export that has `entries` in full, and whose other lines are their context.
    /// `skipped` stands for the entries after the last line.
    pub fn finish_period(
        mut self,
        checkpoint: &[u8],
        trust: &[u8],
        entries: Range<u64>,
        skipped: &[Digest],
    ) -> Result<(), ExportError> {
        let head = Checkpoint::parse(checkpoint)?.head;
        if self.chain.head_after(head.size, skipped) != Ok(head) {
            return Err(ExportError::Unproven);
        }
        if entries != (0..head.size) {
            let manifest = Manifest {
                format_version: PERIOD_VERSION,
                first_entry: entries.start,
                entries: entries.end.saturating_sub(entries.start),
                skipped: List::new(skipped),
            };
            self.store(layout::PERIOD, &manifest.to_json())?;
        }
        self.unvouched.finish()?;
        let mut canonical = Vec::new();
        let anchors = read_trust(trust, &mut canonical)?;

        for (file, name) in [(&mut self.log, layout::LOG), (&mut self.ales, layout::ALES)] {
            file.flush().map_err(at(self.directory.join(name)))?;
        }
        self.store(layout::JWKS, &layout::jwks(self.keys.iter().copied()))?;
        self.store(layout::KIA_JWKS, &layout::jwks(anchors.verifier_keys.iter()))?;
        self.store(layout::SERVICE_KEYS, &layout::service_keys(&self.services))?;
        self.store(layout::TRUST, text::plain(trust).as_bytes())?;
        self.store(layout::CHECKPOINT, checkpoint)
    }

    fn attestation(
        &mut self,
        attested: &EnclaveAttested<'_>,
        attachment: Option<&[u8]>,
    ) -> Result<(), ExportError> {
        let json = self.attached(attachment, attested.evidence_hash)?;
        let evidence: Evidence<'_> = self.read(json.decode())?;
        let folder = layout::attestation(attested.attestation_id);
        let path = self.directory.join(&folder);
        fs::create_dir(&path).map_err(at(path))?;
        self.store(&format!("{folder}/{}", layout::WHOLE_EVIDENCE), json.as_bytes())?;
        for (name, content) in self.read(layout::evidence_parts(&evidence, attested.result))? {
            self.store(&format!("{folder}/{name}"), &content)?;
        }
        self.key_in_force = Some(attested.public_key);
        if !self.keys.contains(&attested.public_key) {
            self.keys.push(attested.public_key);
        }
        if !self.services.contains(&attested.anchors.transparency.key) {
            self.services.push(attested.anchors.transparency.key);
        }
        Ok(())
    }

    fn sar(
        &mut self,
        generated: &SarGenerated,
        attachment: Option<&[u8]>,
    ) -> Result<(), ExportError> {
        let json = self.attached(attachment, generated.sar_hash)?;
        let sar: Sar<'_> = self.read(json.decode())?;
        let signed = self.submitted.remove(&generated.sar_id).zip(self.key_in_force);
        let (signature, key) = self.read(signed.ok_or("its SAR was never submitted"))?;
        let statement = layout::signed_statement(&sar, json.as_bytes(), &key, &signature);
        self.store(&layout::sar(generated.sar_id), json.as_bytes())?;
        self.store(&layout::statement(generated.sar_id), &statement)
    }

    fn attached<'a>(&self, bytes: Option<&'a [u8]>, hash: Digest) -> Result<Json<'a>, ExportError> {
        let genuine = bytes.filter(|bytes| Digest::of(bytes) == hash);
        let bytes = self.read(genuine.ok_or("its SAR or evidence is missing or changed"))?;
        self.read(Json::assume_canonical(bytes))
    }

    /// Blames the entry that was pushed last.
    fn read<T>(&self, result: Result<T, impl Display>) -> Result<T, ExportError> {
        let sequence = self.chain.size().saturating_sub(1);
        result.map_err(|problem| ExportError::Entry { sequence, problem: problem.to_string() })
    }

    fn store(&self, name: &str, content: &[u8]) -> Result<(), ExportError> {
        let path = self.directory.join(name);
        fs::write(&path, content).map_err(at(path))
    }
}

fn append(file: &mut impl Write, line: &[u8]) -> io::Result<()> {
    file.write_all(line)?;
    file.write_all(b"\n")
}
