//! Keys, statements, and servers on loopback.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{Method, Response, Uri};
use gec_records::buffer::collect;
use gec_records::key::{PublicKey, Signer};
use gec_records::scitt::{
    EntryRule, Receipt, ReceiptError, SAR_CONTENT_TYPE, Sign1, Statement, StatementDigests,
};
use gec_records::{Digest, Uuid};
use gec_transparency::{Policy, Progress, Registration, Service};
use gec_transport::server::Background;

use crate::cluster::Database;

pub const SERVICE_URI: &str = "https://transparency.invalid";

pub fn issuer() -> Signer {
    Signer::from_seed(&[1; 32])
}

pub fn service_key() -> Signer {
    Signer::from_seed(&[2; 32])
}

pub fn stranger() -> Signer {
    Signer::from_seed(&[3; 32])
}

pub fn public(signer: &Signer) -> PublicKey {
    PublicKey::Ed25519(signer.public())
}

pub fn uuid(number: u64) -> Uuid {
    Uuid(u128::from(number).to_be_bytes())
}

pub fn draft(number: u64) -> Statement<'static> {
    Statement {
        instance: issuer().id(),
        key_id: issuer().id(),
        content_type: SAR_CONTENT_TYPE,
        subject: uuid(number),
        causal_parent_id: None,
        payload: br#"{"close_reason":"NORMAL_COMPLETION"}"#,
    }
}

pub fn signed(draft: Statement<'_>, signer: &Signer) -> Vec<u8> {
    collect(|out| draft.write(&draft.sign(signer)?, out))
}

pub fn statement(number: u64) -> Vec<u8> {
    signed(draft(number), &issuer())
}

/// `statement` with these receipts in its unprotected header.
pub fn transparent(statement: &[u8], receipts: &[&[u8]]) -> Vec<u8> {
    let mut cbor = minicbor::Decoder::new(statement);
    cbor.tag().and_then(|_| cbor.array()).and_then(|_| cbor.bytes()).unwrap();
    let (before, after) = statement.split_at(cbor.position());
    let mut out = minicbor::Encoder::new(before.to_vec());
    out.map(1).unwrap().u16(394).unwrap().array(receipts.len() as u64).unwrap();
    receipts.iter().try_for_each(|receipt| out.bytes(receipt)?.ok()).unwrap();
    [&out.into_writer(), &after[1..]].concat()
}

pub fn open(directory: &Path, key: Signer) -> Service {
    open_under(directory, key, Policy::new(SERVICE_URI, vec![issuer().public()]))
}

pub fn open_under(directory: &Path, key: Signer, policy: Policy) -> Service {
    // The test may open it again, so the database stays until its cluster ends.
    let database = std::mem::ManuallyDrop::new(Database::if_chosen(directory));
    Service::open_on(directory, database.as_ref().map(Database::server).as_ref(), key, policy)
        .unwrap()
}

pub fn open_in_file(directory: &Path, key: Signer) -> Service {
    Service::open(directory, key, Policy::new(SERVICE_URI, vec![issuer().public()])).unwrap()
}

/// The root for which `key` signed that it logged `statement`.
pub fn check(receipt: &[u8], statement: &[u8], key: &Signer) -> Result<Digest, ReceiptError> {
    let digests = StatementDigests::of(&Sign1::parse(statement)?);
    Receipt::parse(receipt)?.verify(&public(key), &digests, EntryRule::StatementHash, &[])
}

pub fn done(progress: Progress) -> Registration {
    match progress {
        Progress::Done(registration) => registration,
        pending => panic!("not registered: {pending:?}"),
    }
}

pub fn answer(status: u16, headers: &[(&str, &str)], body: &[u8]) -> Response<Body> {
    let head = Response::builder().status(status);
    let head = headers.iter().fold(head, |head, (name, value)| head.header(*name, *value));
    head.body(body.to_vec().into()).unwrap()
}

/// Gives its answers in order, and notes what it was asked.
pub struct Mock {
    pub server: Background,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    pub fn start(answers: impl IntoIterator<Item = Response<Body>>) -> Self {
        let answers = Arc::new(Mutex::new(VecDeque::from_iter(answers)));
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let noted = requests.clone();
        let router = Router::new().fallback(move |method: Method, uri: Uri, _: Bytes| async move {
            noted.lock().unwrap().push(format!("{method} {uri}"));
            answers.lock().unwrap().pop_front().expect("a request that the test did not plan")
        });
        Self { server: Background::on_loopback(router).unwrap(), requests }
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}
