//! The results, as JSON and as text.

use std::fmt::{self, Display};

use gec_records::event::EventType;
use serde::Serialize;

use super::bare::Step;
use super::history::History;
use super::load::Amounts;
use super::overload::Overload;
use super::personal::{PersonalData, Rotation};
use super::scale::{Memory, Size};
use super::site::Verification;

#[derive(Serialize)]
pub struct Figures {
    pub platform: &'static str,
    pub seconds: f64,
    pub callers: usize,
    pub batch: usize,
    pub actions_per_s: f64,
    pub events_per_s: f64,
    pub event_mix: [EventType; 4],
    /// In the enclave.
    pub sign_per_s: f64,
    /// Outside it, where `gec verify` runs.
    pub verify_per_s: f64,
    pub action_p50_us: f64,
    pub action_p99_us: f64,
    pub floor_us: f64,
    pub floor: Vec<Step>,
    pub one_caller_actions_per_s: f64,
    pub unbatched_actions_per_s: f64,
    pub closes_per_s: f64,
    pub bytes_per_action: f64,
    pub bytes_per_action_by_service: Amounts,
    pub cpu_us_per_action: Amounts,
    pub cpu_us_per_event: Amounts,
    pub history: Option<History>,
    pub personal_data: Option<PersonalData>,
    pub vault_rotation: Option<Rotation>,
    pub growth: Option<[Size; 2]>,
    pub memory: Option<Memory>,
    pub overload: Option<Overload>,
    pub verification: Verification,
    pub valid: bool,
}

fn listed(amounts: &Amounts, decimals: usize) -> String {
    let parts = amounts.iter().map(|(name, amount)| format!("{name} {amount:.decimals$}"));
    parts.collect::<Vec<_>>().join(", ")
}

impl Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { platform, callers, batch, verification, .. } = self;
        writeln!(f, "Platform {platform}, {callers} callers, {batch} sessions to a request")?;
        let mut row =
            |name: &str, figure: f64, note: &str| writeln!(f, "{name:<28}{figure:>10.0}  {note}");
        let share = |rate: f64| format!("{:.0}% of signatures/s", 100.0 * rate / self.sign_per_s);
        row("Signatures/s", self.sign_per_s, "bare, on one core of the enclave")?;
        row("Actions/s", self.actions_per_s, &share(self.actions_per_s))?;
        if let Some(History { actions_per_s_without: without, actions_per_s_with: with, cost }) =
            self.history
        {
            row(
                "With three history rules",
                with,
                &format!("{:.1}% fewer than {without:.0} in turns without", cost * 100.0),
            )?;
        }
        if let Some(PersonalData { actions_per_s, action_p50_us, bytes_per_action, .. }) =
            &self.personal_data
        {
            let note =
                format!("{bytes_per_action:.0} bytes each; one alone takes {action_p50_us:.0} µs");
            row("With personal data in each", *actions_per_s, &note)?;
        }
        if let Some(Rotation { keys, seconds, calls, longest_call_ms, .. }) = &self.vault_rotation {
            let note = format!("of {calls} calls while {keys} keys were rotated in {seconds:.1} s");
            row("Longest call, ms", *longest_call_ms, &note)?;
        }
        row("Forwarded events/s", self.events_per_s, &share(self.events_per_s))?;
        let unbatched = format!("{} callers", callers * 4);
        row("Unbatched actions/s", self.unbatched_actions_per_s, &unbatched)?;
        row("Closes/s", self.closes_per_s, "of sessions with one action")?;
        let ratio = format!("{:.1} times the floor", self.action_p50_us / self.floor_us);
        row("One action, median µs", self.action_p50_us, &ratio)?;
        row("One action, p99 µs", self.action_p99_us, "one caller, two requests")?;
        row("Floor, µs", self.floor_us, "the sum of:")?;
        for step in &self.floor {
            row("", step.micros(), &format!("{} × {}", step.count, step.what))?;
        }
        let by_service = listed(&self.bytes_per_action_by_service, 0);
        row("Bytes stored per action", self.bytes_per_action, &by_service)?;
        for (name, cpu) in [
            ("CPU µs per action", &self.cpu_us_per_action),
            ("CPU µs per event", &self.cpu_us_per_event),
        ] {
            row(name, cpu.values().sum(), &listed(cpu, 1))?;
        }
        for size @ Size { entries, restart_ms, lookup_us, actions_per_s, .. } in
            self.growth.iter().flatten()
        {
            let Size { package_ms, backup_ms, longest_call_in_backup_ms: longest, .. } = size;
            let note = format!(
                "actions/s; restart {restart_ms:.0} ms, look-up {lookup_us:.0} µs, package \
                 {package_ms:.0} ms, backup {backup_ms:.0} ms with a longest call of {longest:.0} ms"
            );
            row(&format!("At {entries} entries"), *actions_per_s, &note)?;
        }
        if let Some(Memory { open_sessions, peak_mb, guest_mib }) = &self.memory {
            let guest = guest_mib.map(|mib| format!("; the guest has {mib} MiB"));
            let note = format!("peak MB: {}{}", listed(peak_mb, 0), guest.unwrap_or_default());
            row("Open sessions", *open_sessions as f64, &note)?;
        }
        if let Some(overload) = &self.overload {
            let Overload { offered_times_capacity: times, unanswered, host_peak_mb, .. } = overload;
            let note = format!(
                "at {times:.1} times capacity, p99 {:.0} ms; {unanswered} unanswered; host \
                 {host_peak_mb:.0} MB",
                overload.refused_p99_us / 1000.0
            );
            row("Overload, % refused", overload.refused_share * 100.0, &note)?;
        }
        let Verification { counts, seconds, peak_mb, findings, .. } = verification;
        let note = format!(
            "{} entries in {seconds:.1} s and {peak_mb:.0} MB; one core verifies {:.0}/s bare",
            counts["entries"], self.verify_per_s
        );
        row("Signed records verified/s", verification.signed_records_per_s, &note)?;
        match self.valid {
            true => writeln!(f, "The log verifies."),
            false => writeln!(f, "The log does NOT verify, so these figures are void: {findings}"),
        }
    }
}
