//! Sessions that are decided elsewhere, and reported here by a registered source.

use gec_records::event::Event;
use gec_records::event::session::{ActionResult, SessionOpened};
use gec_records::json::Omit;
use gec_records::outcome::{Code, Outcome};
use gec_records::request::{OpenReportedSession, ReportEvent};

use crate::Platform;
use crate::intent::{check_form, check_room};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::state::Tally;

impl<P: Platform> Gec<'_, P> {
    pub fn open_reported_session(
        &mut self,
        source: &Caller<'_>,
        asked: &OpenReportedSession<'_>,
    ) -> Result<Outcome<'static>> {
        self.check_attested()?;
        let opened = SessionOpened {
            agent_id: asked.agent_id,
            so_id: asked.so_id,
            so_type_id: asked.so_type_id,
            mandate_id: asked.mandate_id,
            mission_ref: asked.mission_ref.0,
            ..self.new_session(asked.timeout_seconds, asked.causal_parent)?
        };
        self.record_opening(Some(source), opened)
    }

    /// An event that is well formed is recorded, however little sense it makes after those before
    /// it. The self-audit then records its anomaly.
    pub fn report_event(&mut self, source: &Caller<'_>, report: &ReportEvent<'_>) -> Result {
        let kind = report.event_type;
        require!(kind.is_reportable(), EventNotReportable, "only the GEC generates {kind}");
        let number = self.open_own_session(source, report.session_id)?;
        let mut event = Event::from_record(kind, report.record)
            .or_refuse(Code::OperationInvalid, "the record")?;
        let session = self.state.session(number)?;
        // The last intent of a full session can still be seen through.
        check_room(match event {
            Event::IdpSubmitted(_) => session.tally,
            _ => Tally { intents: 0, goal_bytes: 0, row_bytes: 0, ..session.tally },
        })?;

        // Reports count findings by agent, so a source cannot lay one at another's door.
        let agent = Some(session.agent_id);
        match &mut event {
            Event::IdpSubmitted(idp) => check_form(idp)?,
            Event::CedarPermit(record) => record.counted = Omit::NONE,
            Event::ActionResult(ActionResult { output: Omit(Some(output)), .. }) => {
                output.content = Omit::NONE
            }
            Event::CedarDeny(record) => record.agent_id = agent,
            Event::HemTriggered(record) => record.agent_id = agent,
            Event::HemResolved(record) => record.agent_id = agent,
            Event::CapViolation(record) => record.agent_id = agent,
            _ => {}
        }
        let intent = session.intent;
        self.check_vault_for(&event)?;
        self.record_from(Some(source.id), Some(number), &event)?;
        if let Event::StateTransitioned(done) = event {
            let declared =
                intent.filter(|intent| intent.idp_id == done.idp_id).map(|intent| intent.action);
            self.verify_commitment(number, declared, &done, Default::default())?;
        }
        Ok(())
    }
}
