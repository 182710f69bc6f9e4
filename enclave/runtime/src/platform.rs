//! What the core asks of the runtime: a policy engine and a detector of personal data and
//! credentials.

use gec_core::{Facts, Found, Judgement, Platform, Question, Refusal, Verdict};
use gec_records::event::history::History;
use gec_records::event::privacy::DetectionPattern;
use gec_records::json::{List, Text};
use gec_records::outcome::Code;

use crate::cedar::Cedar;
use crate::detector::{self, Detector, credential};

#[derive(Default)]
pub struct Runtime {
    cedar: Cedar,
    detector: Detector,
}

impl Platform for Runtime {
    type Buffer = Vec<u8>;

    fn load_policies(&mut self, policies: Text<'_>) -> Result<(), Refusal> {
        self.cedar = Cedar::parse(&policies.to_string())
            .map_err(|why| Refusal::new(Code::PolicyInvalid, format_args!("{why}")))?;
        Ok(())
    }

    fn check_constraints(&self, constraints: &str) -> Result<(), Refusal> {
        Cedar::check_constraints(constraints).map_err(|why| {
            Refusal::new(Code::OperationInvalid, format_args!("the constraints: {why}"))
        })
    }

    fn decide(&self, question: &Question<'_>) -> Verdict {
        self.cedar.decide(question)
    }

    fn judge(&self, question: &Question<'_>, facts: &dyn Facts) -> Judgement {
        self.cedar.judge(question, facts)
    }

    fn histories(&self) -> &[History] {
        self.cedar.histories()
    }

    fn asks_for_witness(&self, policy: gec_records::Name) -> bool {
        self.cedar.asks_for_witness(policy)
    }

    fn steps(&self) -> u64 {
        self.cedar.steps().saturating_add(self.detector.steps())
    }

    fn load_patterns(&mut self, patterns: List<'_, DetectionPattern<'_>>) -> Result<(), Refusal> {
        self.detector = Detector::with(patterns.iter())
            .map_err(|why| Refusal::new(Code::OperationInvalid, format_args!("{why}")))?;
        Ok(())
    }

    fn find_personal_data<'a>(
        &self,
        text: &str,
        marked: impl Iterator<Item = (u8, Text<'a>)>,
    ) -> impl Iterator<Item = Found> {
        self.detector.find(text, marked).into_iter()
    }

    fn respell(&self, found: &str, out: &mut Vec<u8>) {
        out.extend(detector::respelt(found).unwrap_or_default().bytes());
    }

    fn may_hold_credentials(&self, text: &str) -> bool {
        credential::may_be_in(text)
    }

    fn is_credential(&self, name: &str, value: &str) -> bool {
        credential::is_named(name, value)
    }

    fn find_credentials(&self, text: &str) -> impl Iterator<Item = std::ops::Range<usize>> {
        credential::find(text).into_iter()
    }

    fn reads_argument(&self, action: gec_records::Name, argument: Text<'_>) -> bool {
        self.cedar.reads_argument(action, &argument.to_string())
    }
}
