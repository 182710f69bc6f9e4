//! Who may read what (GAR 5 and 9.3).

use gec_records::Name;
use gec_records::event::Event;
use gec_records::event::audit::{AccessGranted, AccessRevoked};
use gec_records::event::registry::Role;
use gec_records::json::Text;
use gec_records::outcome::Code;
use gec_records::package::Scope;
use gec_records::request::{Collection, GrantAuditAccess, Query};

use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::scratch::check_text;

impl<P: Platform> Gec<'_, P> {
    /// Returns the query as the host is to run it, narrowed to the caller's rights.
    pub fn authorise_read(&mut self, caller: &Caller<'_>, mut query: Query) -> Result<Query> {
        let limit = query.limit.0.unwrap_or(100);
        require!((1..=1000).contains(&limit), OperationInvalid, "`limit` must be 1 to 1,000");
        query.limit = limit.into();
        query.scope.0.as_ref().map_or(Ok(()), check_scope)?;
        if let Some(term) = query.contains.0 {
            let is_personal = self.mask(term.as_str())? != term.as_str();
            require!(
                !is_personal,
                OperationInvalid,
                "`contains` is logged, so may not be personal data"
            );
        }
        match caller.role {
            Role::Operator | Role::GovernanceAdmin | Role::Audit => {
                self.check_residency(caller.id)?
            }
            Role::ExternalAuditor => {
                query.scope = self.granted_scope(caller.id, query.scope.0)?.into()
            }
            // The log holds alerts and designation chains, which an agent must not see.
            _ => {
                let own = query.collection == Collection::Sars
                    && query.agent_id.0.is_none_or(|id| id == caller.id);
                require!(
                    own,
                    OutOfScope,
                    "an agent or source reads only the SARs of its own sessions"
                );
                query.agent_id = caller.id.into();
            }
        }
        Ok(query)
    }

    /// `asked`, if the auditor's grant covers it, or else all of the grant.
    pub fn granted_scope(&self, auditor: Name, asked: Option<Scope>) -> Result<Scope> {
        let grant = self.state.principals.get(&auditor).and_then(|auditor| auditor.grant);
        let grant = grant.filter(|(_, expiry)| *expiry > self.now);
        let (granted, _) =
            grant.or_refuse(Code::OutOfScope, "you hold no grant, or it has expired")?;
        self.check_residency(auditor)?;
        let scope = asked.unwrap_or(granted);
        check_scope(&scope)?;
        require!(
            granted.covers(&scope),
            OutOfScope,
            "that reaches beyond your grant, which is for {}",
            describe(&granted)
        );
        Ok(scope)
    }

    /// A new grant replaces the auditor's last.
    pub fn grant_access(
        &mut self,
        caller: &Caller<'_>,
        GrantAuditAccess { auditor_id, scope, expiry }: GrantAuditAccess,
    ) -> Result {
        self.state.principal(&auditor_id, Role::ExternalAuditor)?;
        check_scope(&scope)?;
        require!(expiry > self.now, OperationInvalid, "`expiry` has passed");
        let granted = AccessGranted {
            auditor_id,
            granted_by: caller.id,
            scope,
            expiry,
            granted_at: self.now,
        };
        self.record(None, Event::AccessGranted(granted))
    }

    pub fn revoke_access(&mut self, auditor_id: Name, reason: Text<'_>) -> Result {
        let auditor = self.state.principal(&auditor_id, Role::ExternalAuditor)?;
        require!(auditor.grant.is_some(), NotFound, "`{auditor_id}` holds no grant");
        check_text(reason, "reason", 1000)?;
        let revoked = AccessRevoked { auditor_id, revoked_at: self.now, revocation_reason: reason };
        self.record(None, Event::AccessRevoked(revoked))
    }
}

pub(super) fn check_scope(scope: &Scope) -> Result {
    require!(
        !scope.numbers().is_empty() && !scope.times().is_empty(),
        OperationInvalid,
        "a range in `scope` ends before it begins"
    );
    Ok(())
}

pub(super) fn describe(scope: &Scope) -> impl core::fmt::Display {
    core::fmt::from_fn(move |f| {
        match scope.session_range {
            Some(range) => write!(f, "sessions {} to {}", range.first, range.last),
            None => f.write_str("all sessions"),
        }?;
        scope.so_type_filter.map_or(Ok(()), |kind| write!(f, " on objects of type {kind}"))?;
        scope
            .time_window
            .map_or(Ok(()), |window| write!(f, " opened from {} to {}", window.from, window.to))
    })
}
