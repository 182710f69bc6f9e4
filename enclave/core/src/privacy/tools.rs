//! The operator's settings for each tool: how its arguments are logged, and whether its results are.

use gec_records::event::privacy::{ArgumentSetting, Treatment};
use gec_records::event::{Event, EventType};
use gec_records::json::{Json, List, Text};
use gec_records::{Name, argument, name};

use crate::Platform;
use crate::limits::{ARGUMENT_SETTINGS, KEPT_RESULTS};
use crate::log::Gec;
use crate::refusal::Result;
use crate::state::State;

/// The member that holds a call's arguments.
pub(super) const ARGUMENTS: &str = "metadata";
/// The member that holds a result which the operator asked for.
pub(super) const RESULT: &str = "content";
const CATCH_ALL: Name = name!("*");

/// The settings as they apply to one record about one action.
pub(super) struct Plan<'a, P> {
    platform: &'a P,
    settings: &'a [ArgumentSetting],
    pub action: Name,
    pub kind: EventType,
}

impl<'a, P: Platform> Plan<'a, P> {
    /// None for a record that is not about a call. `action` is for one that does not name its own.
    pub fn of(
        platform: &'a P,
        state: &'a State,
        kind: EventType,
        record: Json<'_>,
        action: Option<Name>,
    ) -> Option<Self> {
        let member = match kind {
            EventType::IdpSubmitted | EventType::HemTriggered => "requested_action",
            EventType::ActionResult | EventType::PermitWithoutOutcome | EventType::CallRefused => {
                "action"
            }
            _ => return None,
        };
        let (settings, stated) = (&state.argument_settings, || record.get(member)?.decode().ok());
        let action = (!settings.is_empty()).then(stated).flatten().or(action);
        Some(Self { platform, settings, action: action.unwrap_or(name!("-")), kind })
    }

    fn own(&self) -> impl Iterator<Item = &ArgumentSetting> {
        self.settings.iter().filter(|setting| setting.action.covers(&self.action))
    }

    /// Of those that fit, the one that names the action most closely.
    fn setting(&self, fits: impl Fn(Name) -> bool) -> Option<Treatment> {
        let fitting = self.own().filter(|setting| fits(setting.argument));
        let closest =
            fitting.max_by_key(|it| (!it.action.has_wildcard(), it.action.as_str().len()));
        closest.map(|setting| setting.treatment)
    }

    pub fn is_empty(&self) -> bool {
        self.own().next().is_none()
    }

    pub fn of_argument(&self, name: Text<'_>) -> Option<Treatment> {
        self.setting(|own| own != CATCH_ALL && name == own.as_str()).or_else(|| {
            let others = self.setting(|own| own == CATCH_ALL)?;
            (!self.platform.reads_argument(self.action, name)).then_some(others)
        })
    }

    /// Of the record's other free text, which may well repeat the arguments.
    pub fn of_text(&self, member: Text<'_>) -> Option<Treatment> {
        let is_sealed = match member.as_str()? {
            RESULT => true,
            // That of an escalation is not the agent's.
            "detail" if self.kind == EventType::HemTriggered => false,
            "detail" => self.own().any(|setting| setting.treatment != Treatment::Clear),
            "description" | "goal_summary" => self.setting(|own| own == CATCH_ALL).is_some(),
            _ => false,
        };
        is_sealed.then_some(Treatment::Personal)
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Whether an argument came as a hash, though the operator has not said that it may be unseen.
    pub fn hides_from_approver(&self, action: Name, arguments: Json<'_>) -> bool {
        let (platform, settings) = (&*self.platform, &self.state.argument_settings);
        let plan = Plan { platform, settings, action, kind: EventType::HemTriggered };
        arguments.members().any(|(name, value)| {
            argument::holds_hash(value)
                && !matches!(plan.of_argument(name), Some(Treatment::Hashed | Treatment::Dropped))
        })
    }

    /// Comes before an event that the settings may need a key for, while it can still be refused.
    pub fn check_vault_for(&mut self, event: &Event<'_>) -> Result {
        if !self.memory.vault_is_closed {
            return Ok(());
        }
        let originals = self.scrub(event.kind(), &mut self.write(event.record(), None)?)?;
        if originals.is_empty() { Ok(()) } else { self.check_vault() }
    }

    pub fn keeps_result(&self, action: Name) -> bool {
        self.state.kept_results.iter().any(|own| own.covers(&action))
    }
}

pub(super) fn check(arguments: List<'_, ArgumentSetting>, kept_results: List<'_, Name>) -> Result {
    require!(
        arguments.len() <= ARGUMENT_SETTINGS && kept_results.len() <= KEPT_RESULTS,
        OperationInvalid,
        "there may be {ARGUMENT_SETTINGS} settings for arguments, and {KEPT_RESULTS} for results"
    );
    for action in arguments.iter().map(|setting| setting.action).chain(kept_results.iter()) {
        let start = action.as_str().strip_suffix('*').unwrap_or(action.as_str());
        require!(
            !start.contains('*'),
            OperationInvalid,
            "in `{action}`, only a final * is a wildcard"
        );
    }
    for (place, ArgumentSetting { action, argument, treatment }) in arguments.iter().enumerate() {
        require!(
            argument == CATCH_ALL || !argument.has_wildcard(),
            OperationInvalid,
            "`{argument}` must be the whole name of an argument, or * alone"
        );
        require!(
            (argument, treatment) != (CATCH_ALL, Treatment::Clear),
            OperationInvalid,
            "an argument that is to be clear must be named"
        );
        require!(
            !arguments.iter().take(place).any(|it| (it.action, it.argument) == (action, argument)),
            OperationInvalid,
            "`{argument}` of `{action}` has two settings"
        );
    }
    Ok(())
}
