//! One policy, and what its annotations say.

use std::cmp::Reverse;

use cedar_policy::{Effect, Policy};
use gec_core::Verdict;
use gec_core::limits::{DESIGNATIONS, PERMIT_SECONDS};
use gec_records::Name;
use gec_records::event::session::CedarOutcome;

use crate::cost::Cost;
use crate::history::seconds;
use crate::reads::Reads;

const ANNOTATIONS: [&str; 11] = [
    "id",
    "description",
    "hem_required",
    "prd_id",
    "record_id",
    "witnessed",
    "approvers",
    "expires",
    "history",
    "shadow",
    "zone",
];
const ON_PERMITS: [&str; 4] = ["hem_required", "witnessed", "approvers", "expires"];

pub struct Rule {
    place: usize,
    /// What it yields when it decides.
    pub verdict: Verdict,
    pub approvals: u64,
    pub expires_in: Option<u64>,
    pub is_witnessed: bool,
    pub is_shadow: bool,
    pub reads: Reads,
    pub cost: Cost,
}

/// In the text. Cedar names them policy0, policy1 and so on.
pub fn place(policy: &Policy) -> usize {
    AsRef::<str>::as_ref(policy.id()).trim_start_matches("policy").parse().unwrap_or(0)
}

impl Rule {
    pub fn of(policy: &Policy) -> Result<Self, String> {
        for (key, _) in policy.annotations() {
            // A misspelt @hem_required would otherwise permit without asking anyone.
            if !ANNOTATIONS.contains(&key) {
                return Err(format!("@{key} is not one of @{}", ANNOTATIONS.join(", @")));
            } else if policy.effect() == Effect::Forbid && ON_PERMITS.contains(&key) {
                return Err(format!("@{key} goes on a permit"));
            }
        }
        let flag = |key| match policy.annotation(key) {
            Some("" | "true") => Ok(true),
            Some(_) => Err(format!("@{key} takes no value")),
            None => Ok(false),
        };
        let name = |key: &str, value: &str| {
            value.parse::<Name>().map_err(|error| format!("@{key}: {error}"))
        };
        let optional = |key| policy.annotation(key).map(|value| name(key, value)).transpose();
        let approvals = policy.annotation("approvers").map(|value| {
            let number = value.parse().ok().filter(|n| (1..=DESIGNATIONS as u64).contains(n));
            number.ok_or(format!("@approvers takes a number from 1 to {DESIGNATIONS}"))
        });
        let expires_in = policy.annotation("expires").map(|value| {
            let length = seconds(value).filter(|length| (1..=PERMIT_SECONDS).contains(length));
            length.ok_or("@expires takes a duration from 1s to 1d, such as 10m")
        });
        let outcome = match policy.effect() {
            Effect::Forbid => CedarOutcome::Deny,
            Effect::Permit if flag("hem_required")? || approvals.is_some() => {
                CedarOutcome::HemRouted
            }
            Effect::Permit => CedarOutcome::Permit,
        };
        let text = policy.to_string();
        Ok(Self {
            place: place(policy),
            verdict: Verdict {
                outcome,
                policy: name("id", policy.annotation("id").unwrap_or(policy.id().as_ref()))?,
                record_id: optional("record_id")?,
                prd_id: optional("prd_id")?,
            },
            approvals: approvals.transpose()?.unwrap_or(1),
            expires_in: expires_in.transpose()?,
            is_witnessed: flag("witnessed")?,
            is_shadow: flag("shadow")?,
            reads: Reads::of(&text),
            cost: Cost::of(&text),
        })
    }

    /// Of the rules that apply, the one with the least decides: the gravest, and of those the first.
    pub fn rank(&self, has_failed: bool) -> impl Ord + use<> {
        let (gravity, approvals) = match self.verdict.outcome {
            _ if has_failed => (0, 0),
            CedarOutcome::Deny => (0, 0),
            CedarOutcome::HemRouted => (1, self.approvals),
            CedarOutcome::Permit if self.is_witnessed => (2, 0),
            CedarOutcome::Permit => (3, 0),
        };
        (gravity, Reverse(approvals), self.place)
    }
}
