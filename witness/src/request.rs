//! The body of `add-checkpoint`.

use base64ct::{Base64, Encoding};
use gec_records::Digest;

const MAX_PROOF: usize = 63;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AddCheckpoint<'a> {
    /// The size of the checkpoint that the log takes the witness to have cosigned last.
    pub old_size: u64,
    pub proof: Vec<Digest>,
    pub note: &'a str,
}

impl<'a> AddCheckpoint<'a> {
    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let (head, note) = str::from_utf8(body).ok()?.split_once("\n\n")?;
        let mut lines = head.split('\n');
        let size = lines.next()?.strip_prefix("old ")?;
        let old_size = size.parse().ok().filter(|number: &u64| number.to_string() == size)?;
        let hash = |line| Some(Digest(Base64::decode_vec(line).ok()?.try_into().ok()?));
        let proof = lines.take(MAX_PROOF + 1).map(hash).collect::<Option<Vec<_>>>()?;
        (proof.len() <= MAX_PROOF).then_some(Self { old_size, proof, note })
    }

    pub fn to_text(&self) -> String {
        let proof = self.proof.iter().map(|hash| Base64::encode_string(&hash.0) + "\n");
        format!("old {}\n{}\n{}", self.old_size, proof.collect::<String>(), self.note)
    }
}
