//! How entries change the privacy and access controls.

use gec_records::buffer::Full;
use gec_records::event::Event;
use gec_records::event::privacy::PrivacySettings;
use gec_records::retention::Profile;

use super::apply::{Applied, bump, fits, shortened};
use super::*;

impl State {
    pub(super) fn apply_to_privacy(
        &mut self,
        Committed { entry, event, .. }: Committed<'_>,
    ) -> Applied {
        match *event {
            Event::PrivacyConfigured(ref settings) => self.set_privacy(settings)?,
            Event::Configured(_) => {}
            Event::ProfileChanged(changed) => {
                let until = match changed.to {
                    Profile::SafetyCritical => Time::MAX,
                    Profile::Standard => entry.timestamp,
                };
                match changed.agent_id {
                    Some(agent) => fits(self.critical_until.insert(agent, until))?,
                    None => self.head_mut().critical_until = until,
                }
            }
            Event::LegalHoldPlaced(placed) => {
                let hold =
                    Hold { key_id: placed.key_id.map(|id| id.0), reason: shortened(placed.reason) };
                fits(self.holds.insert(placed.hold_id, hold))?;
            }
            Event::LegalHoldReleased(released) => _ = self.holds.swap_remove(&released.hold_id),
            _ => return self.apply_to_erasures(entry.sequence, event),
        }
        bump(&mut self.head_mut().privacy_version);
        Ok(())
    }

    fn apply_to_erasures(&mut self, sequence: u64, event: &Event<'_>) -> Applied {
        match *event {
            Event::ErasureRequested(asked) => {
                let (key_id, reason) = (asked.key_id.0, shortened(asked.reason));
                let erasure = Erasure { key_id, reason, keys_destroyed: 0 };
                fits(self.erasures.insert(asked.erasure_id, erasure))
            }
            Event::Redaction(redaction) => {
                bump(&mut self.erasures.get_mut(&redaction.erasure_id).ok_or(Full)?.keys_destroyed);
                Ok(())
            }
            Event::ErasureCompleted(completed) => {
                self.erasures.swap_remove(&completed.erasure_id).ok_or(Full)?;
                fits(self.unwitnessed.push_back((sequence, completed.erasure_id)))
            }
            _ => Ok(()),
        }
    }

    fn set_privacy(&mut self, settings: &PrivacySettings<'_>) -> Applied {
        let head = self.head_mut();
        head.personal_data_days = settings.personal_data_days;
        head.jurisdiction = settings.jurisdiction;
        self.patterns.clear();
        for pattern in settings.patterns.iter() {
            fits(self.patterns.push((pattern.name, shortened(pattern.regex))))?;
        }
        self.transfers.clear();
        fits(settings.transfers.iter().try_for_each(|transfer| self.transfers.push(transfer)))?;
        self.argument_settings.clear();
        let mut arguments = settings.arguments.0.iter().flat_map(|all| all.iter());
        fits(arguments.try_for_each(|setting| self.argument_settings.push(setting)))?;
        self.kept_results.clear();
        let mut actions = settings.kept_results.0.iter().flat_map(|all| all.iter());
        fits(actions.try_for_each(|action| self.kept_results.push(action)))?;
        self.use_jurisdiction(settings.jurisdiction)
    }

    pub(super) fn use_jurisdiction(&mut self, tag: Option<Name>) -> Applied {
        let new = tag.filter(|tag| !self.jurisdictions.contains(tag));
        new.map_or(Ok(()), |tag| fits(self.jurisdictions.push(tag)))
    }

    pub(super) fn apply_to_access(&mut self, event: &Event<'_>) -> Applied {
        let principals = &mut self.principals;
        match *event {
            Event::AccessConfigured(settings) => self.head_mut().access = settings,
            Event::TotpEnrolled(enrolled) => {
                let principal = principals.get_mut(&enrolled.principal_id).ok_or(Full)?;
                principal.totp = Some(Totp {
                    key_id: enrolled.key_id.0,
                    last_step: enrolled.step,
                    failures: 0,
                    locked_until: Time::MIN,
                });
                principal.sign_ins.clear();
            }
            Event::SignedIn(signed_in) => {
                let principal = principals.get_mut(&signed_in.principal_id).ok_or(Full)?;
                if let Some((totp, step)) = principal.totp.as_mut().zip(signed_in.totp_step) {
                    (totp.last_step, totp.failures) = (step, 0);
                }
                if principal.sign_ins.is_full() {
                    principal.sign_ins.rotate_left(1);
                    principal.sign_ins.pop();
                }
                fits(principal.sign_ins.push((signed_in.token_hash, signed_in.expires_at)))?;
            }
            Event::SignInFailed(failed) => {
                let principal = principals.get_mut(&failed.principal_id).ok_or(Full)?;
                let totp = principal.totp.as_mut().ok_or(Full)?;
                totp.failures = failed.failures;
                totp.locked_until = failed.locked_until.unwrap_or(Time::MIN);
            }
            Event::ReadingGranted(granted) => {
                let principal = principals.get_mut(&granted.principal_id).ok_or(Full)?;
                principal.reads_personal_data_until = granted.expiry;
            }
            _ => {}
        }
        Ok(())
    }
}
