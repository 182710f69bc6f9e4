//! Asks several witnesses at once, so that one that is down or slow holds nothing up.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gec_records::anchors;
use gec_records::buffer::collect;
use gec_records::checkpoint::{Checkpoint, MAX_NOTE, TreeHead};
use gec_records::key::Signer;
use gec_transport::http::{self, Method};

use crate::{AddCheckpoint, Tree};

const PATIENCE: Duration = Duration::from_secs(10);
/// Once the threshold is met, how long to wait for the others that cosigned last time.
const GRACE: Duration = Duration::from_millis(250);

pub struct Member {
    pub witness: anchors::Witness,
    /// At its submission prefix.
    pub http: http::Client,
}

#[derive(Debug, thiserror::Error)]
#[error("{found} witnesses cosigned, and {needed} must: {reasons}")]
pub struct Shortfall {
    pub found: usize,
    pub needed: usize,
    reasons: String,
}

pub struct Panel {
    seats: Vec<Seat>,
    answers: Receiver<Answer>,
    threshold: usize,
    log_key: Signer,
}

struct Seat {
    witness: anchors::Witness,
    requests: Sender<Arc<str>>,
    is_prompt: bool,
    /// The note that it answered last, and its line of cosignature or why there is none.
    last: Option<(Arc<str>, Result<String, String>)>,
}

struct Answer {
    seat: usize,
    note: Arc<str>,
    line: Result<String, String>,
}

impl Seat {
    fn answer_to(&self, note: &str) -> Option<&Result<String, String>> {
        self.last.as_ref().filter(|(answered, _)| **answered == *note).map(|(_, line)| line)
    }
}

impl Panel {
    /// Each member gets a thread, which ends with the panel.
    pub fn new(
        members: Vec<Member>,
        threshold: usize,
        log_key: Signer,
        tree: &Arc<Mutex<Tree>>,
    ) -> Self {
        let (answer, answers) = channel();
        let seat = |(seat, member): (usize, Member)| {
            let ((requests, notes), witness) = (channel::<Arc<str>>(), member.witness);
            let (answer, mut asker) =
                (answer.clone(), Asker { member, tree: tree.clone(), size: 0 });
            std::thread::spawn(move || {
                while let Ok(note) = notes.recv() {
                    let note = notes.try_iter().last().unwrap_or(note);
                    let _the_panel_may_have_gone =
                        answer.send(Answer { seat, line: asker.ask(&note), note });
                }
            });
            Seat { witness, requests, is_prompt: true, last: None }
        };
        Self {
            seats: members.into_iter().enumerate().map(seat).collect(),
            answers,
            threshold,
            log_key,
        }
    }

    /// Returns the lines to append to the checkpoint, in the members' order. The tree must hold it.
    /// Asked again for the same checkpoint, it asks only those that have not cosigned.
    pub fn gather(&mut self, checkpoint: &Checkpoint<'_>) -> Result<Vec<String>, Shortfall> {
        let signed = collect(|out| checkpoint.sign_as_log(&self.log_key, out));
        let note: Arc<str> = String::from_utf8_lossy(&signed).into();
        while let Ok(late) = self.answers.try_recv() {
            self.take(late);
        }
        for seat in
            self.seats.iter_mut().filter(|seat| !matches!(seat.answer_to(&note), Some(Ok(_))))
        {
            seat.last.take_if(|(answered, _)| *answered == note);
            let _a_thread_that_is_gone_never_answers = seat.requests.send(note.clone());
        }
        let mut deadline = Instant::now() + PATIENCE;
        loop {
            let is_met = self.lines(&note).len() >= self.threshold;
            if is_met {
                deadline = deadline.min(Instant::now() + GRACE);
            }
            let is_awaited =
                |seat: &Seat| seat.answer_to(&note).is_none() && (seat.is_prompt || !is_met);
            let left = deadline.saturating_duration_since(Instant::now());
            match self.seats.iter().any(is_awaited).then(|| self.answers.recv_timeout(left)) {
                Some(Ok(answer)) => self.take(answer),
                _ => break,
            }
        }
        self.seats
            .iter_mut()
            .for_each(|seat| seat.is_prompt = matches!(seat.answer_to(&note), Some(Ok(_))));
        let lines = self.lines(&note);
        if lines.len() >= self.threshold {
            return Ok(lines);
        }
        let reasons = self.seats.iter().filter_map(|seat| match seat.answer_to(&note) {
            Some(Ok(_)) => None,
            Some(Err(why)) => Some(format!("`{}`: {why}", seat.witness.name)),
            None => Some(format!("`{}` did not answer", seat.witness.name)),
        });
        Err(Shortfall {
            found: lines.len(),
            needed: self.threshold,
            reasons: reasons.collect::<Vec<_>>().join("; "),
        })
    }

    fn lines(&self, note: &str) -> Vec<String> {
        self.seats.iter().filter_map(|seat| seat.answer_to(note)?.clone().ok()).collect()
    }

    fn take(&mut self, Answer { seat, note, line }: Answer) {
        self.seats[seat].last = Some((note, line));
    }
}

struct Asker {
    member: Member,
    tree: Arc<Mutex<Tree>>,
    /// What the witness is taken to have cosigned last.
    size: u64,
}

impl Asker {
    fn ask(&mut self, note: &str) -> Result<String, String> {
        let checkpoint = Checkpoint::parse(note.as_bytes()).map_err(|error| error.to_string())?;
        let size = checkpoint.head.size;
        let mut answer =
            self.post(if self.size > size { 0 } else { self.size }, checkpoint.head, note)?;
        if let (409, Ok(theirs)) = (answer.0, answer.1.trim().parse()) {
            if theirs > size {
                return Err(format!("it has cosigned {theirs} entries, and this log has {size}"));
            }
            answer = self.post(theirs, checkpoint.head, note)?;
        }
        let (200, text) = answer else {
            let why = answer.1.chars().take(200).collect::<String>();
            return Err(format!("it answered {}: {}", answer.0, why.trim().escape_debug()));
        };
        self.size = size;
        let anchors::Witness { name, key } = self.member.witness;
        let unsigned = collect(|out| checkpoint.write_unsigned(out));
        let holds = |line: &String| {
            let note = [&unsigned[..], line.as_bytes()].concat();
            Checkpoint::parse(&note).is_ok_and(|it| it.cosigned_at(name.as_str(), &key).is_some())
        };
        let line = text.lines().map(|line| format!("{line}\n")).find(holds);
        line.ok_or_else(|| "it did not cosign with the key in the anchors".into())
    }

    fn post(&self, old_size: u64, head: TreeHead, note: &str) -> Result<(u16, String), String> {
        let proof = gec_os::lock(&self.tree)
            .prove_soundly(old_size, head)
            .map_err(|error| error.to_string())?;
        let body = AddCheckpoint { old_size, proof, note }.to_text();
        let request = self.member.http.request(Method::POST, "/add-checkpoint");
        let request =
            request.body("text/plain; charset=utf-8", body.as_bytes()).limit(MAX_NOTE as u64);
        let answer = request.send().map_err(|error| error.to_string())?;
        Ok((answer.status, String::from_utf8_lossy(&answer.body).into_owned()))
    }
}
