//! Whom each part of a verdict rests on.

use std::fmt;

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::card::PartyRole;
use gec_records::key::Ed25519;
use serde::{Deserialize, Serialize};

use crate::finding::printable;
use crate::inquiry::Outcome;
use crate::verdict::Counts;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RestsOn {
    /// This run worked it out, from the record and the trust file.
    Checked,
    /// The word of someone other than the operator, whom the trust file names.
    ThirdParty,
    /// The attested code's word.
    Enclave,
    Operator,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub name: String,
    pub key_id: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Reliance {
    pub rests_on: RestsOn,
    pub who: Vec<Party>,
    pub detail: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Assurance {
    pub hardware: Reliance,
    pub code: Reliance,
    pub verifier: Reliance,
    pub witnesses: Reliance,
    pub approvals: Reliance,
    pub decisions: Reliance,
}

/// What the checks found the record to rest on.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Grounds {
    pub operators: Vec<Ed25519>,
    verifiers: Vec<Ed25519>,
    /// Those of the trust file that cosigned the checkpoint.
    pub witnesses: Vec<Ed25519>,
    /// In seconds, over all boots. Anchors that have none count as the largest number.
    pub longest_window: u64,
    /// In some boot the enclave went on without a threshold of the trust file's witnesses.
    pub has_unawaited_witnesses: bool,
    pub has_loss: bool,
    /// Root mandates whose issuer has no card.
    pub unnamed_mandates: u64,
    approvers: Vec<Ed25519>,
    pub has_unnamed_approver: bool,
    pub releases: Vec<String>,
    pub has_unreleased_boot: bool,
    /// Each root that vouched for a machine as hardware.
    pub roots: Vec<Party>,
    /// The trust file calls a root hardware, and that did not count.
    pub has_doubted_root: bool,
}

pub(crate) fn remember<T: PartialEq>(all: &mut Vec<T>, one: T) {
    if !all.contains(&one) {
        all.push(one);
    }
}

impl Grounds {
    pub fn add_verifier(&mut self, key: Ed25519) {
        remember(&mut self.verifiers, key);
    }

    pub fn add_approver(&mut self, key: Ed25519) {
        remember(&mut self.approvers, key);
    }
}

struct Assessor<'a, 't> {
    outcome: &'a Outcome,
    grounds: &'a Grounds,
    trust: &'a Trust<'t>,
}

impl Assurance {
    pub(crate) fn of(outcome: &Outcome, trust: &Trust<'_>) -> Self {
        let assessor = Assessor { outcome, grounds: &outcome.grounds, trust };
        let (code, verifier) = (assessor.code(), assessor.verifier());
        Self {
            hardware: assessor.hardware(),
            witnesses: assessor.witnesses(&verifier),
            approvals: assessor.approvals(&code),
            decisions: assessor.decisions(&code),
            code,
            verifier,
        }
    }

    /// Each part, under the question that it answers.
    pub fn parts(&self) -> [(&'static str, &Reliance); 6] {
        [
            ("The machine", &self.hardware),
            ("The code that ran", &self.code),
            ("The signing key", &self.verifier),
            ("That there is one history", &self.witnesses),
            ("People's decisions", &self.approvals),
            ("The GEC's decisions", &self.decisions),
        ]
    }

    /// Those of the code, the verifier and the witnesses that rest on the operator, and why.
    pub(crate) fn on_operator(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let parts = [
            ("the code rests", &self.code),
            ("the verifier rests", &self.verifier),
            ("the witnesses rest", &self.witnesses),
        ];
        let dependent = parts.into_iter().filter(|(_, part)| part.rests_on == RestsOn::Operator);
        dependent.map(|(what, part)| (what, part.detail.as_str()))
    }

    pub fn is_independent(&self) -> bool {
        self.on_operator().next().is_none()
    }
}

impl Assessor<'_, '_> {
    fn party(&self, role: PartyRole, key: Ed25519) -> Party {
        let unnamed = if role == PartyRole::Operator { "operator" } else { "the operator's own" };
        let name =
            self.trust.holder(role, key).map_or(unnamed.into(), |card| card.name.to_string());
        Party { name, key_id: key.id().to_string() }
    }

    fn parties(&self, role: PartyRole, keys: &[Ed25519]) -> Vec<Party> {
        keys.iter().map(|key| self.party(role, *key)).collect()
    }

    fn operator(&self, detail: impl Into<String>) -> Reliance {
        let who = self.parties(PartyRole::Operator, &self.grounds.operators);
        Reliance { rests_on: RestsOn::Operator, who, detail: detail.into() }
    }

    /// The enclave's word is worth no more than what says which code it ran.
    fn enclave(&self, code: &Reliance, detail: String) -> Reliance {
        match code.rests_on {
            RestsOn::Operator => self.operator(detail),
            _ => Reliance { rests_on: RestsOn::Enclave, who: Vec::new(), detail },
        }
    }

    fn hardware(&self) -> Reliance {
        match self.outcome.root_of_trust {
            root if root.is_hardware() => Reliance {
                rests_on: RestsOn::ThirdParty,
                who: self.grounds.roots.clone(),
                detail: "A root that you trust vouches for it, and the verifier's results agree."
                    .into(),
            },
            RootOfTrust::Provider => Reliance {
                rests_on: RestsOn::ThirdParty,
                who: self.grounds.roots.clone(),
                detail: "It rests on the provider, whose software is the TPM and who can read the \
                         machine's memory. No hardware vouches for it."
                    .into(),
            },
            _ if self.grounds.has_doubted_root => self.operator(
                "The trust file calls it hardware, and that does not count: the verifier's results \
                 disagree, or the root is neither a maker's that gec pins nor one that you added.",
            ),
            RootOfTrust::None => self.operator("No machine vouches for some or all of the record."),
            _ => {
                self.operator("It was emulated, so whoever ran it could have forged its evidence.")
            }
        }
    }

    fn code(&self) -> Reliance {
        if self.outcome.root_of_trust == RootOfTrust::None {
            return self.operator("Not every start has evidence of its code.");
        }
        if self.grounds.has_unreleased_boot {
            return self.operator(
                "The expected measurements are the operator's own, and not those of a release in a \
                 trust file that you wrote.",
            );
        }
        let named = |name: &String| {
            let mut releases = self.trust.releases.iter();
            let commit =
                releases.find(|it| it.name.to_string() == *name).and_then(|it| it.commit.0);
            printable(&format!(
                "{name:?} ({})",
                commit.map_or("which names no commit".into(), |id| format!("commit {id}"))
            ))
        };
        let names: Vec<_> = self.grounds.releases.iter().map(named).collect();
        let detail = format!(
            "Every start measures as the release {} in your trust file, as far as the machine can be believed.",
            names.join(" or ")
        );
        Reliance { rests_on: RestsOn::Checked, who: Vec::new(), detail }
    }

    fn verifier(&self) -> Reliance {
        let keys = &self.grounds.verifiers;
        let is_named = |key: &Ed25519| self.trust.holder(PartyRole::Verifier, *key).is_some();
        let (rests_on, detail) = match (keys.iter().any(is_named), keys.iter().all(is_named)) {
            (true, true) => (RestsOn::ThirdParty, "It certified each key, and cosigned the log."),
            (true, false) => (
                RestsOn::Operator,
                "Part of the record was certified by a verifier whose card is not in the trust file.",
            ),
            (false, _) => (
                RestsOn::Operator,
                "Nothing says that anyone else holds the verifier's key: its card is not in a trust \
                 file that you wrote.",
            ),
        };
        Reliance { rests_on, who: self.parties(PartyRole::Verifier, keys), detail: detail.into() }
    }

    fn witnesses(&self, verifier: &Reliance) -> Reliance {
        let window = match self.grounds.longest_window {
            0 | u64::MAX => {
                return self.operator(
                    "In some or all of it, permits could go on unwitnessed without limit.",
                );
            }
            seconds => format!("Permits stop after {seconds} s without witnessing."),
        };
        let (cosigned, needed) = (&self.grounds.witnesses, self.trust.witnesses_needed());
        let (found, all) =
            (cosigned.len() as u64, self.trust.cards(PartyRole::Witness).count() as u64);
        if needed == 0 || found < needed {
            let detail = format!(
                "It rests on the verifier alone, for want of witnesses that you trust. {window}"
            );
            return Reliance { detail, ..verifier.clone() };
        }
        // Each history has its own set of cosigners, and only those in both sets need lie.
        let liars = match (found + needed).saturating_sub(all) {
            0 => "only the verifier".into(),
            count => format!("the verifier and {count} of them"),
        };
        let since = if self.grounds.has_loss {
            " They vouch only from the last declared loss on."
        } else {
            ""
        };
        let awaited = match self.grounds.has_unawaited_witnesses {
            true => {
                " The enclave did not always wait for your witnesses, so that rests on the verifier alone."
            }
            false => "",
        };
        let detail = format!(
            "{found} of your {all} witnesses cosigned. A second history that you would accept needs {liars} to lie.{since} {window}{awaited}"
        );
        Reliance {
            rests_on: RestsOn::ThirdParty,
            who: self.parties(PartyRole::Witness, cosigned),
            detail,
        }
    }

    fn approvals(&self, code: &Reliance) -> Reliance {
        let Counts { approvals_checked: checked, approvals_unchecked: unchecked, .. } =
            self.outcome.counts;
        let Counts { mandates_checked, mandates_unchecked, .. } = self.outcome.counts;
        let unnamed = match self.grounds.unnamed_mandates {
            0 => String::new(),
            count => format!(
                " {count} of the mandates came from the operator, or a name with no card: they show nobody else's consent."
            ),
        };
        let detail = format!(
            "Signatures checked: {checked} of {} decisions, and {mandates_checked} of {} root mandates.{unnamed}",
            checked + unchecked,
            mandates_checked + mandates_unchecked
        );
        let who = self.parties(PartyRole::Approver, &self.grounds.approvers);
        match (self.grounds.has_unnamed_approver, unchecked + mandates_unchecked) {
            (true, _) => self.operator(format!(
                "{detail} Whose key a decision was made with is the operator's word, unless that person's card is in the trust file."
            )),
            (false, 0) => Reliance { rests_on: RestsOn::Checked, who, detail },
            (false, _) => self.enclave(code, format!("{detail} The others have no signature of their own, or have expired.")),
        }
    }

    fn decisions(&self, code: &Reliance) -> Reliance {
        let Counts { decisions_replayed: replayed, decisions_redacted: redacted, .. } =
            self.outcome.counts;
        let Counts { decisions_expired: expired, decisions_unknown: unknown, .. } =
            self.outcome.counts;
        let all = replayed + redacted + expired + unknown;
        let detail =
            format!("{replayed} of {all} were made again here, under the rules then in force.");
        match replayed == all {
            true => Reliance { rests_on: RestsOn::Checked, who: Vec::new(), detail },
            false => self.enclave(code, format!(
                "{detail} Out of reach: {redacted} by redaction, {expired} by expiry, and {unknown} for want of what they turned on."
            )),
        }
    }
}

impl Reliance {
    /// Whom it rests on, in a few words, with the start of each key's fingerprint.
    pub fn whom(&self) -> String {
        let named = |Party { name, key_id }: &Party| match key_id.is_empty() {
            true => name.clone(),
            false => format!("{name}, key {key_id:.16}"),
        };
        let names = self.who.iter().map(named).collect::<Vec<_>>().join("; ");
        let words = match self.rests_on {
            RestsOn::Checked => "checked here",
            RestsOn::ThirdParty => "a third party's word",
            RestsOn::Enclave => "the enclave's word",
            RestsOn::Operator => "the operator's word",
        };
        if names.is_empty() { words.into() } else { format!("{words} ({names})") }
    }
}

impl fmt::Display for Assurance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Whom it rests on:")?;
        self.parts()
            .iter()
            .try_for_each(|(what, it)| write!(f, "\n  - {what}: {}. {}", it.whom(), it.detail))
    }
}
