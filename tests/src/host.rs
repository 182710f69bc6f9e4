//! What an honest host does between requests: SARs, witnessing, audits and packages.

use gec_kia_verifier::Witnessed;
use gec_records::buffer::collect;
use gec_records::checkpoint::TreeHead;
use gec_records::entry::{Entry, lines};
use gec_records::event::EventType;
use gec_records::key::Signer;
use gec_records::merkle::leaf_hash;
use gec_records::outcome::Code;
use gec_records::package::Section;
use gec_records::scitt::{Protected, Sign1, write_receipt};
use gec_records::wire::Command;
use gec_records::{Digest, Uuid};

use crate::{Answer, Bench, Logged, Refusal, TRANSPARENCY_URI, key};

#[derive(Debug, Clone)]
pub struct Package {
    /// `package.json`.
    pub text: Vec<u8>,
    /// Empty unless the auditor asked to have the package registered.
    pub statement: Vec<u8>,
}

/// A receipt for a tree that holds only this statement.
pub fn receipt(statement: &[u8], service: &Signer) -> Vec<u8> {
    receipt_at(0, statement, service)
}

/// A receipt for a tree that ends with this statement, after `index` others.
fn receipt_at(index: u64, statement: &[u8], service: &Signer) -> Vec<u8> {
    let key_id = service.id().to_string();
    let header = Protected {
        key_id: Some(key_id.as_bytes()),
        issuer: Some(TRANSPARENCY_URI),
        subject: Sign1::parse(statement).unwrap().protected.subject,
        ..Protected::default()
    };
    let (size, path) = (index + 1, vec![Digest::ZERO; index.count_ones() as usize]);
    let leaf = leaf_hash(&Digest::of(statement).0);
    let root =
        gec_records::merkle::root_from_path(leaf, index, size, path.iter().copied()).unwrap();
    collect(|out| write_receipt(service, &header, TreeHead { size, root }, index, &path, out))
}

impl Bench {
    /// Does all that is pending, as far as the services that are up allow.
    pub fn settle(&mut self) {
        loop {
            self.finish_erasures();
            for session_id in self.closing_sessions() {
                if self.transparency_is_up {
                    let statement = self.build_sar(session_id, &self.rows(session_id));
                    self.register(&statement.expect("the SAR is signed")).expect("the receipt");
                } else {
                    self.command(Command::RegistrationFailed { session_id }).unwrap();
                }
            }
            if !self.verifier_is_up || self.witnessed == self.entries.len() {
                return;
            }
            let Witnessed { ales, reattest, .. } = self.witness();
            if !ales.is_empty() {
                ales.iter().for_each(|ale| self.hand_over(ale));
            } else if reattest && self.awaits_verifier() {
                self.renew();
            } else if let Some(&job_id) = self.jobs().first() {
                self.run_job(job_id);
            }
        }
    }

    /// Renewing again would not help if the last entry is a renewal.
    fn awaits_verifier(&self) -> bool {
        self.entries.last().is_some_and(|last| last.record()["renewal"] != true)
    }

    /// An ALE-007 can be overtaken by a later incident, and is then out of order.
    pub(crate) fn hand_over(&mut self, ale: &str) {
        if let Err(refusal) = self.command(Command::Countersigned { ale: ale.as_bytes() }) {
            assert_eq!(refusal.code, Code::RecoveryOutOfOrder, "{refusal:?}");
            assert!(ale.contains(EventType::Reattested.as_str()), "{refusal:?}");
        }
    }

    /// The enclave's checkpoint over all entries so far.
    pub fn checkpoint(&mut self) -> Vec<u8> {
        self.command(Command::Checkpoint).unwrap()
    }

    /// Has the whole log witnessed, and tells the enclave. The ALEs are not handed over.
    pub fn witness(&mut self) -> Witnessed {
        let (note, entries) = (self.checkpoint(), self.lines(self.witnessed));
        let witnessed = self.verifier.witness(&note, &entries, self.now).expect("the log extends");
        self.command(Command::Witnessed { checkpoint: witnessed.checkpoint.as_bytes() }).unwrap();
        (self.witnessed, self.cosigned) = (self.entries.len(), witnessed.checkpoint.clone());
        witnessed
    }

    /// The sessions that wait for their SARs.
    pub fn closing_sessions(&self) -> Vec<Uuid> {
        self.pending("session_id", &[EventType::SessionClosing], &[EventType::SarGenerated])
    }

    /// The audits and packages that have been asked for and not finished.
    pub fn jobs(&self) -> Vec<Uuid> {
        use EventType::*;
        let mut jobs = self.pending("audit_id", &[AuditInitiated], &[AuditCompleted]);
        let ends = [PackageProduced, PackageAbandoned];
        jobs.extend(self.pending("package_id", &[PackageRequested], &ends));
        jobs
    }

    fn pending(&self, field: &str, begins: &[EventType], ends: &[EventType]) -> Vec<Uuid> {
        let id = |logged: &Logged| logged.record()[field].as_str().unwrap().parse().unwrap();
        let mut pending: Vec<Uuid> = Vec::new();
        for logged in &self.entries {
            if begins.contains(&logged.kind) {
                pending.push(id(logged));
            } else if ends.contains(&logged.kind) {
                let ended = id(logged);
                pending.retain(|other| *other != ended);
            }
        }
        pending
    }

    /// The payloads that a session's SAR is built from.
    pub fn rows(&self, session_id: Uuid) -> Vec<Vec<u8>> {
        let id = session_id.to_string();
        let place = |kind| {
            let is_it = |l: &Logged| l.kind == kind && l.record()["session_id"] == id;
            self.entries.iter().position(is_it).expect("the session has opened and is closing")
        };
        let span =
            &self.entries[place(EventType::SessionOpened)..=place(EventType::SessionClosing)];
        let rows =
            span.iter().filter(|l| l.session() == span[0].session() && l.kind.is_summarised());
        rows.map(|l| Entry::from_line(&l.line).unwrap().payload.as_bytes().to_vec()).collect()
    }

    /// Returns the Signed Statement.
    pub fn build_sar(&mut self, session_id: Uuid, rows: &[Vec<u8>]) -> Result<Vec<u8>, Refusal> {
        self.command(Command::BeginSar { session_id })?;
        for some in rows.chunks(1000) {
            self.command(Command::SarRows { payloads: &some.join(&b'\n') })?;
        }
        self.command(Command::FinishSar)
    }

    /// Gets a statement its receipt, and hands that to the enclave.
    pub fn register(&mut self, statement: &[u8]) -> Result<(), Refusal> {
        let index = self.entries.len() as u64;
        self.present_receipt(statement, &receipt_at(index, statement, &key("transparency")))
    }

    pub fn present_receipt(&mut self, statement: &[u8], receipt: &[u8]) -> Result<(), Refusal> {
        if let Some(payload) = Sign1::parse(statement).ok().and_then(|message| message.payload) {
            self.attachments.insert(Digest::of(payload), payload.to_vec());
        }
        let entry_id = &Digest::of(statement).hex().to_string();
        self.command(Command::Registered { statement, receipt, entry_id, service_record: &[] })
            .map(drop)
    }

    fn run_job(&mut self, job_id: Uuid) {
        let selected = self.scan(job_id, &self.entries.clone()).expect("the scan is whole");
        if self.jobs().contains(&job_id) {
            match self.assemble(&selected) {
                Ok(package) => {
                    if !package.statement.is_empty() && self.transparency_is_up {
                        self.register(&package.statement).expect("the package's receipt");
                    }
                    self.packages.insert(job_id.to_string(), package);
                }
                Err(refusal) => {
                    assert_eq!(refusal.code, Code::OutOfScope, "{refusal:?}");
                    self.command(Command::Tick).unwrap();
                }
            }
        }
    }

    /// Shows the enclave `log` and the cosigned checkpoint. Returns the items that it selected
    /// for each [`Section`] of a package.
    pub fn scan(&mut self, job_id: Uuid, log: &[Logged]) -> Result<Vec<Vec<Vec<u8>>>, Refusal> {
        self.command(Command::BeginScan { job_id })?;
        let mut sections = vec![Vec::new(); Section::ALL.len()];
        for some in log.chunks(50) {
            let mut text = Vec::new();
            for logged in some {
                if let Some(attachment) = &logged.attachment {
                    text.extend([b"+", &attachment[..], b"\n"].concat());
                }
                text.extend([&logged.line[..], b"\n"].concat());
            }
            for item in lines(&self.command(Command::Scan { lines: &text })?) {
                sections[usize::from(item[0] - b'0')].push(item[1..].to_vec());
            }
        }
        let checkpoint = self.cosigned.clone();
        self.command(Command::FinishScan { checkpoint: checkpoint.as_bytes() })?;
        Ok(sections)
    }

    /// Hands the sections of a finished scan back, and has the package signed.
    pub fn assemble(&mut self, sections: &[Vec<Vec<u8>>]) -> Result<Package, Refusal> {
        let mut whole = Vec::new();
        for (&section, items) in Section::ALL.iter().zip(sections) {
            whole.extend(self.command(Command::PackagePart { section, text: &items.join(&b',') })?);
        }
        match self.handle(Command::FinishPackage) {
            Answer::Package { text, statement } => {
                Ok(Package { text: [whole, text].concat(), statement })
            }
            other => Err(other.done().expect_err("a package, or a refusal")),
        }
    }
}
