//! The questions that every event must answer. None has a default.

use super::{Event, EventType};
use crate::alert::Severity;
use crate::entry::Classification;
use crate::retention::DataType;
use crate::signature::Field;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rules {
    pub class: Class,
    pub signed: Signed,
    pub witnessed: Witnessed,
    pub retention: Retention,
    pub packages: Packages,
    pub summary: Summary,
    pub origin: Origin,
    pub verifier: Verifier,
    /// Of what is logged in the clear. Whatever is sensitive goes in an envelope, which says so.
    pub classification: Classification,
    /// The members of its record, at any depth, under which a caller's free text stands. The
    /// enclave takes personal data out of them. Identifiers and Cedar text are logged as given.
    pub free_text: &'static [&'static str],
}

/// Whether it is an Authority Lifecycle Event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Ale,
    NoAle,
}

/// Which signature the record itself bears. A checkpoint covers every entry besides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signed {
    Unsigned,
    /// `kernel_signature`.
    ByKernel,
    /// `gec_signature`.
    ByGec,
    /// `kia_verifier_signature` alone.
    ByVerifier,
}

/// Whether it is witnessed before the caller hears of it, so that no rollback can undo it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Witnessed {
    First,
    /// For an alert.
    FirstIfCritical,
    Later,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retention {
    /// For good, because the core's state or a verdict is rebuilt from it.
    Kept,
    /// After the window of this type of data.
    Expires(DataType),
    /// The record names its type of data.
    ExpiresAsItSays,
}

/// Which Audit Packages hold it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packages {
    /// Whatever their scope. Renewals are left out, and so is what a narrow scope need not know of
    /// the registry.
    Always,
    /// Those that cover its session.
    InScope,
}

/// Whether a SAR is built from it, if it comes no later than its session's `SESSION_CLOSING`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Summary {
    InSar,
    NoSar,
}

/// On whose word it can be logged, besides the GEC's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Nobody's.
    Own,
    /// A registered source may send it with `report_event`.
    Source,
    /// The GEC writes it from another operation or from the host's report, and names who asked.
    Relayed,
}

/// What the KIA verifier does with its record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verifier {
    Read,
    /// It is sent only the hash, so an agent's arguments and goals never reach it.
    Hashed,
}

impl EventType {
    pub fn is_ale(self) -> bool {
        self.rules().class == Class::Ale
    }

    /// Where the GEC signs the record itself.
    pub fn signature_field(self) -> Option<Field> {
        match self.rules().signed {
            Signed::ByKernel => Some(Field::Kernel),
            Signed::ByGec => Some(Field::Gec),
            Signed::ByVerifier | Signed::Unsigned => None,
        }
    }

    pub fn is_reportable(self) -> bool {
        self.rules().origin == Origin::Source
    }

    pub fn is_summarised(self) -> bool {
        self.rules().summary == Summary::InSar
    }

    pub fn is_in_every_package(self) -> bool {
        self.rules().packages == Packages::Always
    }

    pub fn free_text(self) -> &'static [&'static str] {
        self.rules().free_text
    }

    pub fn classification(self) -> Classification {
        self.rules().classification
    }

    /// The window that entries of this type follow, unless they are kept or name their own.
    pub fn data_type(self) -> Option<DataType> {
        match self.rules().retention {
            Retention::Expires(data_type) => Some(data_type),
            Retention::Kept | Retention::ExpiresAsItSays => None,
        }
    }

    pub fn can_expire(self) -> bool {
        self.rules().retention != Retention::Kept
    }
}

impl Event<'_> {
    pub fn needs_witness(&self) -> bool {
        match self.kind().rules().witnessed {
            Witnessed::First => true,
            Witnessed::FirstIfCritical => {
                !matches!(self, Self::AlertFired(alert) if alert.alert_severity != Severity::Critical)
            }
            Witnessed::Later => false,
        }
    }
}
