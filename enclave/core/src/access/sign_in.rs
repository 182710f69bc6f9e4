//! Sign-ins that time out, and TOTP for administrators (ACGP-5 9.1).
//!
//! A request is always signed. A sign-in adds a token that ends by itself, so that a key which was
//! copied is not enough.

use gec_records::envelope::Purpose;
use gec_records::event::Event;
use gec_records::event::access::{AccessSettings, SignInFailed, SignedIn, TotpEnrolled};
use gec_records::json::List;
use gec_records::outcome::{Code, Outcome};
use gec_records::request::{ConfigureAccess, EnrolTotp, OperationType, SignIn};
use gec_records::totp;

use crate::Platform;
use crate::limits::{ADMINISTRATORS, LOCKOUT_SECONDS, TOTP_ATTEMPTS};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, room};
use crate::request::Caller;
use crate::state::Principal;

const WRONG_CODE: &str = "the code is wrong or has been used; wait for the next one";

impl<P: Platform> Gec<'_, P> {
    pub(super) fn check_signed_in(
        &self,
        caller: &Caller<'_>,
        principal: &Principal,
        kind: OperationType,
    ) -> Result {
        let must = principal.totp.is_some()
            || (self.state.head().access.require_sign_in && caller.role.access_role().is_some());
        let is_the_way_in = kind == OperationType::SignIn
            || (kind == OperationType::EnrolTotp && principal.totp.is_none());
        let is_live = |(token, until): &(_, _)| Some(*token) == caller.sign_in && *until > self.now;
        require!(
            !must || is_the_way_in || principal.sign_ins.iter().any(is_live),
            SignInRequired,
            "you are not signed in, or your sign-in has timed out"
        );
        Ok(())
    }

    pub fn configure_access(&mut self, caller: &Caller<'_>, asked: ConfigureAccess) -> Result {
        let now = self.state.head().access;
        let settings = AccessSettings {
            require_sign_in: asked.require_sign_in.0.unwrap_or(now.require_sign_in),
            requests_per_minute: asked.requests_per_minute.0.unwrap_or(now.requests_per_minute),
        };
        require!(
            settings.requests_per_minute >= 10,
            OperationInvalid,
            "`requests_per_minute` must be at least 10"
        );
        require!(
            !settings.require_sign_in || self.state.totp_key(&caller.id).is_some(),
            TotpRequired,
            "enrol your own TOTP secret before you require sign-ins"
        );
        self.record(None, Event::AccessConfigured(settings))
    }

    pub fn enrol_totp(&mut self, caller: &Caller<'_>, asked: EnrolTotp<'_>) -> Result {
        let step = totp::check(&asked.secret.0, asked.code, self.now);
        let step = step.or_refuse(Code::TotpInvalid, "the code is not that of the secret")?;
        if self.state.totp_key(&caller.id).is_none() {
            let enrolled = self.state.principals.values().filter(|p| p.totp.is_some()).count();
            room(enrolled, ADMINISTRATORS, "TOTP secrets")?;
        }
        let mut key = self.new_key(Purpose::Totp, List::EMPTY);
        key.key.0.iter_mut().zip(asked.secret.0).for_each(|(own, secret)| *own = secret);
        self.hand_to_vault(&key)?;
        let enrolled = TotpEnrolled { principal_id: caller.id, key_id: key.id(), step };
        self.record(None, Event::TotpEnrolled(enrolled))?;
        self.memory.take_key(self.state, &key);
        Ok(())
    }

    pub fn sign_in(&mut self, caller: &Caller<'_>, asked: SignIn<'_>) -> Result<Outcome<'static>> {
        let access_role = caller.role.access_role().or_refuse(Code::Forbidden, "not a person")?;
        let totp_step = access_role.needs_totp().then(|| self.check_code(caller, asked.code.0));
        let signed_in = SignedIn {
            principal_id: caller.id,
            access_role,
            token_hash: asked.token_hash,
            totp_step: totp_step.transpose()?,
            expires_at: self.now.plus_seconds(access_role.timeout_seconds()),
        };
        self.record(None, Event::SignedIn(signed_in)).map(|()| Outcome::SignedIn(signed_in))
    }

    /// Returns the code's step. A wrong one is logged, so a new boot does not forget it.
    fn check_code(&mut self, caller: &Caller<'_>, code: Option<&str>) -> Result<u64> {
        let enrolled = self.state.principal(&caller.id, caller.role)?.totp;
        let enrolled = enrolled.or_refuse(Code::TotpRequired, "enrol a TOTP secret first")?;
        let code = code.or_refuse(Code::TotpRequired, "an administrator signs in with a code")?;
        let until = enrolled.locked_until;
        require!(until <= self.now, TotpInvalid, "too many codes were wrong; wait until {until}");
        let secret = self.memory.totp.get(&caller.id).filter(|(id, _)| id.0 == enrolled.key_id);
        let (_, secret) =
            secret.or_refuse(Code::Unavailable, "the vault has not given back your TOTP secret")?;
        if let Some(step) = totp::check(secret, code, self.now).filter(|s| *s > enrolled.last_step)
        {
            return Ok(step);
        }
        let failures = enrolled.failures.saturating_add(1);
        let locked_until =
            (failures >= TOTP_ATTEMPTS).then(|| self.now.plus_seconds(LOCKOUT_SECONDS));
        let failed = SignInFailed { principal_id: caller.id, failures, locked_until };
        self.record(None, Event::SignInFailed(failed))?;
        Err(refusal!(TotpInvalid, "{WRONG_CODE}"))
    }
}
