//! CAEP session-revoked and RISC account-disabled tokens from a registered transmitter.

use gec_records::alert::Signal;
use gec_records::event::lifecycle::{
    RevocationClass, RevocationSource, SuspensionReason, SuspensionSource,
};
use gec_records::event::registry::Role;
use gec_records::json::{Decode, Json};
use gec_records::outcome::Code;

use super::Grounds;
use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail};
use crate::request::Caller;

impl<P: Platform> Gec<'_, P> {
    pub fn read_signal<'a>(&self, claims: Json<'a>) -> Result<Signal<'a>> {
        let signal: Signal<'a> = claims.decode().or_refuse(Code::RequestMalformed, "the token")?;
        let own = detail(format_args!("urn:gec:{}", self.identity.instance));
        let mut audiences = signal.aud.elements().chain([signal.aud]).filter_map(Json::text);
        require!(
            audiences.any(|aud| aud == own.as_str()),
            WrongAudience,
            "the token's `aud` must be {own}"
        );
        require!(
            !signal.jti.is_longer_than(256),
            RequestMalformed,
            "`jti` has at most 256 characters"
        );
        Ok(signal)
    }

    pub fn obey_signal(&mut self, transmitter: &Caller<'_>, signal: &Signal<'_>) -> Result {
        match (signal.events.session_revoked.0, signal.events.account_disabled.0) {
            (Some(event), None) => {
                let target = self.mandate_of(subject(signal, event, "session")?, true)?;
                let grounds = Grounds::new(
                    RevocationClass::Operator,
                    RevocationSource::CaepSignal,
                    "CAEP session-revoked",
                    "",
                );
                self.revoke_mandates(
                    transmitter.id,
                    target,
                    true,
                    &Grounds { trigger: signal.jti, ..grounds },
                )
            }
            (None, Some(event)) => {
                let agent = subject(signal, event, "user")?;
                self.state.principal(&agent, Role::Agent)?;
                let hijacked = event
                    .get("reason")
                    .and_then(Json::text)
                    .is_some_and(|reason| reason == "hijacking");
                let reason = if hijacked {
                    SuspensionReason::CredentialCompromise
                } else {
                    SuspensionReason::OperatorHold
                };
                // Only the operator lifts a ban on recovery.
                let permitted = self.state.recoveries.get(&agent).is_none_or(|r| r.permitted);
                self.suspend(agent, reason, SuspensionSource::RiscSignal, signal.jti, permitted)
            }
            _ => Err(refusal!(
                OperationInvalid,
                "the token must hold one session-revoked or account-disabled event"
            )),
        }
    }
}

/// The subject (RFC 9493) is `sub_id`, or in older tokens the event's `subject`. It may be complex,
/// and then `member` is the part that counts.
fn subject<'a, T: Decode<'a>>(signal: &Signal<'a>, event: Json<'a>, member: &str) -> Result<T> {
    let subject = signal
        .sub_id
        .0
        .or(event.get("subject"))
        .map(|subject| subject.get(member).unwrap_or(subject));
    let id = subject.and_then(|subject| subject.get("id").or(subject.get("sub")));
    let id = id.or_refuse(
        Code::OperationInvalid,
        "the token needs a subject of format `opaque` or `iss_sub`",
    )?;
    id.decode().or_refuse(Code::OperationInvalid, "the token's subject")
}
