//! Bounds the memory that callers can make the host hold, however slowly they send or read.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Bytes;
use gec_records::outcome::Code;
use gec_service::problem::Problem;

/// A share this small is not counted: the limit on connections bounds those, and so an ordinary
/// request gets through however many large ones there are.
const FREE_BYTES: usize = 16 << 10;

/// For requests and their acknowledgements.
pub(super) static REQUESTS: Room = Room::new(32 << 20, "too many large requests are in progress");
/// For answers that have rows.
pub(super) static ROWS: Room = Room::new(32 << 20, "too many large answers are being sent");

pub(super) struct Room {
    used: AtomicUsize,
    limit: usize,
    complaint: &'static str,
}

impl Room {
    const fn new(limit: usize, complaint: &'static str) -> Self {
        Self { used: AtomicUsize::new(0), limit, complaint }
    }

    pub fn check(&self) -> Result<(), Problem> {
        let has_room = self.used.load(SeqCst) < self.limit;
        if has_room { Ok(()) } else { Err(Problem::new(Code::Overloaded, self.complaint)) }
    }

    /// Fails only when answers, which cannot be refused, have overfilled the room.
    pub fn check_overfilled(&self) -> Result<(), Problem> {
        if self.used.load(SeqCst) < 2 * self.limit { Ok(()) } else { self.check() }
    }

    pub fn share(&'static self) -> Share {
        Share { room: self, counted: 0 }
    }

    /// Counts an answer until the last of it has been sent, or its connection has ended.
    pub fn hold(&'static self, answer: Vec<u8>) -> Bytes {
        struct Held {
            answer: Vec<u8>,
            _share: Share,
        }

        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.answer
            }
        }

        let mut share = self.share();
        share.set(answer.len());
        Bytes::from_owner(Held { answer, _share: share })
    }
}

pub(super) struct Share {
    room: &'static Room,
    counted: usize,
}

impl Share {
    pub fn try_set(&mut self, bytes: usize) -> Result<(), Problem> {
        if bytes > FREE_BYTES {
            self.room.check()?;
        }
        self.set(bytes);
        Ok(())
    }

    /// For bytes that are in memory already.
    pub fn set(&mut self, bytes: usize) {
        let counted = bytes.saturating_sub(FREE_BYTES);
        self.room.used.fetch_add(counted, SeqCst);
        self.room.used.fetch_sub(std::mem::replace(&mut self.counted, counted), SeqCst);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_answer_keeps_out_large_requests_and_not_small_ones() {
        static ROOM: Room = Room::new(1 << 20, "full");
        let unread = ROOM.hold(vec![0; 2 << 20]).slice(1 << 20..);
        assert_eq!(ROOM.share().try_set(FREE_BYTES + 1).unwrap_err().code, Code::Overloaded);
        assert_eq!((ROOM.share().try_set(FREE_BYTES), ROOM.check_overfilled()), (Ok(()), Ok(())));
        let another = ROOM.hold(vec![0; 1 << 20]);
        assert!(ROOM.check_overfilled().is_err());
        drop((unread, another));
        ROOM.share().try_set(1 << 20).unwrap();
        assert_eq!(ROOM.used.load(SeqCst), 0);
    }
}
