//! What the verifier told the GEC to record: refused attacks, and the operator's exceptions.

use std::collections::BTreeMap;

use gec_records::Digest;
use gec_records::attestation::{KeyCertificate, Notice, NoticeKind, Order, OrderKind};
use gec_records::json::Encode;
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{KeyId, PublicKey};
use serde::{Deserialize, Serialize};

use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;

#[derive(Default, Serialize, Deserialize)]
pub struct Notices {
    last: u64,
    /// By number: the entry whose result holds the notice, and its digest.
    expected: BTreeMap<u64, (u64, Digest)>,
}

impl Notices {
    pub fn expect(&mut self, entry: u64, certificate: &KeyCertificate<'_>) {
        let new = certificate.notices.iter().filter(|notice| notice.number > self.last);
        self.expected.extend(new.map(|notice| (notice.number, (entry, notice.digest()))));
    }

    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) {
        while let Some((number, (entry, _))) = self.expected.pop_first() {
            let message = format_args!("the log does not hold the verifier's notice {number}");
            inquiry.fail_at(entry, Code::NoticeInvalid, message);
        }
    }

    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, notice: &Notice<'_>) {
        let issued = match self.expected.remove(&notice.number) {
            Some((_, digest)) => digest == notice.digest(),
            // A package leaves out renewals, and with them the results that brought some notices.
            None => !inquiry.sees_all(),
        };
        inquiry.require(
            issued,
            Code::NoticeInvalid,
            "the verifier's result does not hold this notice",
        );
        let skipped = format_args!("notice {} follows notice {}", notice.number, self.last);
        inquiry.require(notice.number == self.last + 1, Code::NoticeInvalid, skipped);
        self.last = notice.number;

        let witnessed = notice.witnessed.0.map_or(0, |head| head.size);
        let (disclosure, what) = match notice.kind {
            // ATTESTATION_LOST follows, and is disclosed.
            NoticeKind::AppraisalFailed => return,
            NoticeKind::RollbackRefused => (
                Disclosure::RollbackRefused,
                "the verifier refused an older state of this GEC".to_owned(),
            ),
            NoticeKind::ForkRefused => (
                Disclosure::ForkRefused,
                "the verifier refused a second history of this GEC".to_owned(),
            ),
            NoticeKind::MachineReplaced => {
                check_order(inquiry, notice, OrderKind::ReplaceMachine);
                (
                    Disclosure::MachineReplaced,
                    "the operator moved this GEC to another machine".to_owned(),
                )
            }
            NoticeKind::KeyCompromised => {
                let key = check_order(inquiry, notice, OrderKind::DeclareCompromise);
                let key = key.map_or("a key".to_owned(), |id| format!("key {id}"));
                let what = format!(
                    "the operator declared {key} compromised; what it signed from entry \
                     {witnessed} on may be forged"
                );
                (Disclosure::KeyCompromised, what)
            }
            NoticeKind::LossDeclared => {
                check_order(inquiry, notice, OrderKind::DeclareLoss);
                let what = format!(
                    "the operator declared that the end of a witnessed log of {witnessed} entries was lost"
                );
                (Disclosure::LossDeclared, what)
            }
        };
        inquiry
            .warn(disclosure, format_args!("at {} {what}: {}", notice.occurred_at, notice.detail));
    }
}

/// Requires the operator's signed order, and returns the key that it names.
fn check_order(inquiry: &mut Inquiry<'_>, notice: &Notice<'_>, kind: OrderKind) -> Option<KeyId> {
    let token = notice.order.0.and_then(|token| Jws::parse(token.as_bytes()).ok());
    let named = inquiry.trust.operator_keys.iter().find_map(|key| {
        let (key, mut claims) = (PublicKey::Ed25519(key), Vec::new());
        let claims = token?.verify(TokenType::Order, &key, &mut Vec::new(), &mut claims).ok()?;
        let order: Order<'_> = claims.decode().ok()?;
        let applies = order.kind == kind && Some(order.gec_instance_id) == inquiry.outcome.instance;
        applies.then_some(order.key_id.0)
    });
    inquiry
        .accept(Code::NoticeInvalid, named.ok_or("no operator in the trust file ordered this"))?
}
