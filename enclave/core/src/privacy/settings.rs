//! The operator's privacy settings and profiles, and the records that ACGP stewards report.

use gec_records::entry::Classification;
use gec_records::envelope::Original;
use gec_records::event::privacy::*;
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, List, Text};
use gec_records::outcome::{Controls, LegalHold, Outcome};
use gec_records::request::{ConfigurePrivacy, ReportRecord, SetProfile};
use gec_records::retention::{DataType, Profile};
use gec_records::{Name, Time, name};

use super::scrub::{Item, Marker, WHOLE_RECORD};
use crate::Platform;
use crate::limits::*;
use crate::log::Gec;
use crate::refusal::{Result, detail, room};
use crate::request::Caller;
use crate::scratch::kept;
use crate::state::State;

type Patterns<'a> = heapless::Vec<DetectionPattern<'a>, PATTERNS>;

impl State {
    fn patterns(&self) -> Patterns<'_> {
        let patterns = self.patterns.iter();
        patterns
            .map(|(name, regex)| DetectionPattern { name: *name, regex: Text::new(regex) })
            .collect()
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Has the platform take up the patterns that are in force, if it has others.
    pub(super) fn load_patterns(&mut self) -> Result {
        let version = Some(self.state.head().privacy_version);
        if self.memory.patterns_of != version {
            let loaded = self.platform.load_patterns(List::new(&self.state.patterns()));
            loaded.map_err(|why| refusal!(Internal, "the patterns in force: {}", why.detail))?;
            self.memory.patterns_of = version;
        }
        Ok(())
    }

    pub fn configure_privacy(&mut self, asked: &ConfigurePrivacy<'_>) -> Result {
        let head = self.state.head();
        let personal_data_days = asked.personal_data_days.0.unwrap_or(head.personal_data_days);
        require!(
            (1..=LONGEST_RETENTION_DAYS).contains(&personal_data_days),
            OperationInvalid,
            "`personal_data_days` must be 1 to 2,557"
        );
        let jurisdiction = asked.jurisdiction.0.or(head.jurisdiction);
        self.check_jurisdiction(jurisdiction)?;
        let transfers = asked.transfers.0.unwrap_or(List::new(&self.state.transfers));
        require!(transfers.len() <= TRANSFERS, OperationInvalid, "at most {TRANSFERS} transfers");
        let in_force = self.state.patterns();
        let patterns = asked.patterns.0.unwrap_or(List::new(&in_force));
        let fits = |pattern: DetectionPattern<'_>| {
            pattern.regex.chars().map(char::len_utf8).sum::<usize>() <= PATTERN_BYTES
        };
        require!(
            patterns.len() <= PATTERNS && patterns.iter().all(fits),
            OperationInvalid,
            "there may be {PATTERNS} patterns, each of at most {PATTERN_BYTES} bytes"
        );
        let arguments = asked.arguments.0.unwrap_or(List::new(&self.state.argument_settings));
        let kept_results = asked.kept_results.0.unwrap_or(List::new(&self.state.kept_results));
        super::tools::check(arguments, kept_results)?;
        let (arguments, kept_results) = (arguments.unless_empty(), kept_results.unless_empty());
        self.memory.patterns_of = None;
        self.platform.load_patterns(patterns)?;
        let settings = PrivacySettings {
            personal_data_days,
            patterns,
            jurisdiction,
            transfers,
            arguments,
            kept_results,
        };
        let settings = self.write(&settings, None)?;
        drop(in_force);
        self.record(None, Event::PrivacyConfigured(kept(&settings)?))
    }

    pub fn check_jurisdiction(&self, tag: Option<Name>) -> Result {
        let used = &self.state.jurisdictions;
        match tag.filter(|tag| !used.contains(tag)) {
            Some(_) => room(used.len(), JURISDICTIONS, "jurisdictions"),
            None => Ok(()),
        }
    }

    pub fn set_profile(&mut self, caller: &Caller<'_>, asked: SetProfile) -> Result {
        let (agent_id, to) = (asked.agent_id.0, asked.profile);
        let from = self.state.profile_of(agent_id);
        require!(from != to, Conflict, "the profile is {to} already");
        if agent_id.is_some_and(|id| !self.state.critical_until.contains_key(&id)) {
            room(self.state.critical_until.len(), PRINCIPALS, "agents with their own profile")?;
        }
        let changed = ProfileChanged { agent_id, from, to, changed_by: caller.id };
        self.record(None, Event::ProfileChanged(changed))
    }

    pub fn report_record(&mut self, source: &Caller<'_>, asked: &ReportRecord<'_>) -> Result {
        let ReportRecord { data_type, body, .. } = *asked;
        let usual = match data_type {
            DataType::Blueprint => Classification::Sensitive,
            _ => Classification::Internal,
        };
        let classification = asked.classification.0.unwrap_or(usual);
        require!(
            (usual..=Classification::Sensitive).contains(&classification),
            OperationInvalid,
            "a record of type {data_type} cannot be stored as {classification}"
        );
        let reported = AcgpRecord { data_type, agent_id: asked.agent_id.0, body };
        let mut record = self.write(&reported, None)?;
        let mut originals = self.scrub(EventType::AcgpRecord, &mut record)?;
        let mut reported: AcgpRecord<'_> = kept(&record)?;
        let (kind, mut marker) = (name!("SENSITIVE"), P::Buffer::default());
        if classification == Classification::Sensitive {
            self.check_vault()?;
            let whole = Original { field: Text::new("/body"), kind, value: reported.body };
            originals.push(WHOLE_RECORD, Item::Original, &whole)?;
            detail(format_args!("{}", Marker(kind))).as_str().encode(&mut marker)?;
            reported.body = kept(&marker)?;
        }
        self.record_scrubbed(Some(source.id), None, &Event::AcgpRecord(reported), &originals)
    }

    pub fn list_controls<'o>(&self, scratch: &'o mut P::Buffer) -> Result<Outcome<'o>> {
        let (state, head) = (&*self.state, self.state.head());
        let holds = state.holds.iter().map(|(id, hold)| LegalHold {
            hold_id: *id,
            on_everything: hold.key_id.is_none(),
            reason: Text::new(&hold.reason),
        });
        let holds: heapless::Vec<_, LEGAL_HOLDS> = holds.collect();
        let patterns = state.patterns();
        let critical = state.critical_until.values().filter(|until| **until == Time::MAX);
        let readers = state.principals.values().filter(|p| p.reads_personal_data_until > self.now);
        let admins = || state.principals.values().filter(|principal| principal.is_administrator());
        let controls = Controls {
            privacy: PrivacySettings {
                personal_data_days: head.personal_data_days,
                patterns: List::new(&patterns),
                jurisdiction: head.jurisdiction,
                transfers: List::new(&state.transfers),
                arguments: List::new(&state.argument_settings).unless_empty(),
                kept_results: List::new(&state.kept_results).unless_empty(),
            },
            access: head.access,
            profile: state.profile_of(None),
            safety_critical_agents: critical.count() as u64,
            sar_retention_days: head.settings.sar_retention_days,
            jurisdictions: List::new(&state.jurisdictions),
            legal_holds: List::new(&holds),
            pending_erasures: state.erasures.len() as u64,
            administrators: admins().count() as u64,
            administrators_without_totp: admins().filter(|p| p.totp.is_none()).count() as u64,
            readers: readers.count() as u64,
            signing_key_since: head.key_since,
        };
        controls.encode(scratch)?;
        kept(scratch).map(Outcome::Controls)
    }

    /// The host's word is logged as that, and changes no state.
    pub fn take_report(&mut self, report: Json<'_>) -> Result {
        use Event::*;
        match report.decode() {
            Ok(event @ (VaultKeyChanged(_) | StorageBacklog(_) | StorageRecovered(_))) => {
                self.record_from(Some(name!("gec:host")), None, &event)
            }
            _ => {
                Err(refusal!(EventNotReportable, "the host reports only on its vault and database"))
            }
        }
    }
}

impl State {
    /// An agent's own profile, or without one that of all agents.
    fn profile_of(&self, agent: Option<Name>) -> Profile {
        let until =
            agent.map_or(Some(&self.head().critical_until), |id| self.critical_until.get(&id));
        if until == Some(&Time::MAX) { Profile::SafetyCritical } else { Profile::Standard }
    }

    /// ACGP-5 6.4: the stricter of the profiles that the agent has had from `time` on. A record that
    /// names no agent gets the strictest of any.
    pub(super) fn profile_since(&self, agent: Option<Name>, time: Time) -> Profile {
        let own = match agent {
            Some(id) => self.critical_until.get(&id),
            None => self.critical_until.values().max(),
        };
        let until = own.copied().unwrap_or(Time::MIN).max(self.head().critical_until);
        if until >= time { Profile::SafetyCritical } else { Profile::Standard }
    }
}
