//! The operator's orders. Each makes one exception, and each that has an effect goes in the log.

use gec_records::Time;
use gec_records::anchors::Trust;
use gec_records::attestation::{Notice, NoticeKind, Order, OrderKind};
use gec_records::entry::Chain;
use gec_records::json::Json;
use gec_records::jws::{Jws, JwsError, TokenType};
use gec_records::key::PublicKey;

use crate::error::malformed;
use crate::store::{Instance, Loss, Store, draft};
use crate::{Error, Verifier};

/// How far an order's `iat` may be from the verifier's time.
pub const ORDER_SECONDS: u64 = 300;
/// How long a replace_machine order waits for the new machine.
pub const REPLACEMENT_SECONDS: u64 = 24 * 60 * 60;
pub const NOTHING_WITNESSED_IS_LOST: &str = "`remaining` is not smaller than the witnessed log";
/// An order is repeated in a notice, which the enclave must have room for.
const MAX_TOKEN: usize = 2048;

impl Verifier {
    pub fn order(&self, token: &str, now: Time) -> Result<(), Error> {
        let token = token.trim_ascii();
        if token.len() > MAX_TOKEN {
            return Err(Error::OrderInvalid("it is over 2048 bytes; shorten its reason"));
        }
        let claims = self.trust.with(|trust| authenticate(token, trust))?;
        let order: Order<'_> =
            Json::assume_canonical(&claims).map_err(malformed)?.decode().map_err(malformed)?;
        let waits = order.kind == OrderKind::ReplaceMachine;
        let usable_until = waits.then(|| now.plus_seconds(REPLACEMENT_SECONDS));
        let reason = order.reason.to_string();
        let notice = |kind| Notice { order: token.into(), ..draft(kind, &reason, now) };
        self.transact(now, |store| {
            let instance = store.enrolled(order.gec_instance_id)?;
            if !store.add_order(&order, token, usable_until)? {
                return Err(Error::OrderReplayed.into());
            }
            // Second, so that whoever lost the answer can always learn that it was obeyed.
            if order.iat.abs_diff(now.seconds()) > ORDER_SECONDS {
                return Err(Error::OrderStale(Time::from_seconds(order.iat)).into());
            }
            match order.kind {
                OrderKind::ReplaceMachine => {}
                OrderKind::DeclareCompromise => {
                    compromise(store, &order, notice(NoticeKind::KeyCompromised))?;
                }
                OrderKind::DeclareLoss => {
                    loss(store, instance, &order, notice(NoticeKind::LossDeclared))?;
                }
            }
            Ok(())
        })
    }
}

/// Returns the canonical claims.
fn authenticate(token: &str, trust: &Trust<'_>) -> Result<Vec<u8>, Error> {
    let jws = Jws::parse(token.as_bytes()).map_err(malformed)?;
    let (mut scratch, mut claims) = (Vec::new(), Vec::new());
    for key in trust.operator_keys.iter().map(PublicKey::Ed25519) {
        match jws.verify(TokenType::Order, &key, &mut scratch, &mut claims) {
            Ok(_) => return Ok(claims),
            Err(JwsError::Signature) => {}
            Err(error) => return Err(malformed(error)),
        }
    }
    Err(Error::OrderSignature)
}

fn compromise(store: Store<'_>, order: &Order<'_>, notice: Notice<'_>) -> Result<(), Error> {
    let (Some(key), Some(since)) = (order.key_id.0, order.compromised_at.0) else {
        return Err(Error::OrderInvalid("a compromise needs `key_id` and `compromised_at`"));
    };
    if since > notice.occurred_at.plus_seconds(ORDER_SECONDS) {
        return Err(Error::OrderInvalid("`compromised_at` is in the future"));
    }
    let instance = order.gec_instance_id;
    if !store.mark_compromised(instance, key)? {
        return Err(Error::OrderInvalid("`key_id` is not a key of this instance"));
    }
    let witnessed = store.head_before(instance, since)?.into();
    store.add_notice(instance, Notice { witnessed, ..notice })
}

fn loss(
    store: Store<'_>,
    mut instance: Instance,
    order: &Order<'_>,
    notice: Notice<'_>,
) -> Result<(), Error> {
    let remaining = order.remaining.0.ok_or(Error::OrderInvalid("a loss needs `remaining`"))?;
    // A second order can correct one whose remaining log never came.
    let lost = instance.loss.map_or_else(|| instance.chain.head(), |loss| loss.lost);
    if remaining.size >= lost.size {
        return Err(Error::OrderInvalid(NOTHING_WITNESSED_IS_LOST));
    }
    if remaining.size == 0 && remaining != Chain::EMPTY.head() {
        return Err(Error::OrderInvalid("`remaining` is empty, but its root is not the empty one"));
    }
    let id = instance.id;
    store.lose_heads(id, remaining.size)?;
    store.lose_deliveries(id, remaining.size)?;
    store.lose_log(id, remaining.size)?;
    (instance.chain, instance.logged_attestation) = (Chain::EMPTY, None);
    instance.loss = (remaining.size > 0).then_some(Loss { lost, remaining });
    store.save(&instance)?;
    let next_session_number = instance.next_session_number.into();
    store.add_notice(id, Notice { witnessed: lost.into(), next_session_number, ..notice })
}
