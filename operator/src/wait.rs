//! Waiting for something to happen, instead of sleeping until it probably has.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// Returns the place of the first source that can be read or has ended, or None after `limit`.
pub(crate) fn first_of(
    sources: &[BorrowedFd<'_>],
    limit: Option<Duration>,
) -> io::Result<Option<usize>> {
    let mut polled: Vec<_> = sources.iter().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    rustix::io::retry_on_intr(|| poll(&mut polled, limit.as_ref()))?;
    Ok(polled.iter().position(|source| !source.revents().is_empty()))
}

/// For a GEC, which has no way to call us: asks until there is an answer, or for `patience`. The
/// pause between questions doubles, up to `longest_pause`.
pub(crate) fn ask_until<T>(
    patience: Duration,
    longest_pause: Duration,
    mut ask: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<Option<T>> {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(50));
    loop {
        let answer = ask()?;
        if answer.is_some() || started.elapsed() >= patience {
            return Ok(answer);
        }
        std::thread::sleep(pause);
        pause = longest_pause.min(pause * 2);
    }
}

/// A flag that is raised once, and can be waited for. Clones share it.
#[derive(Clone)]
pub struct Latch(Arc<OwnedFd>);

impl Latch {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC)?.into()))
    }

    pub fn raise(&self) {
        let _only_a_counter_near_2_to_the_64_refuses = rustix::io::write(self, &1u64.to_ne_bytes());
    }

    pub fn is_raised(&self) -> bool {
        self.is_raised_within(Duration::ZERO)
    }

    pub fn is_raised_within(&self, limit: Duration) -> bool {
        matches!(first_of(&[self.as_fd()], Some(limit)), Ok(Some(_)))
    }
}

impl AsFd for Latch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Notices that a file in a directory is replaced. Make it before you first look at the file.
pub(crate) struct Watch(Option<OwnedFd>);

impl Watch {
    /// The kernel hears nothing of another machine's writes, and may have no watch to spare.
    const LOOK_AGAIN: Duration = Duration::from_secs(1);

    pub fn on(directory: &Path) -> Self {
        let events = WatchFlags::MOVED_TO | WatchFlags::CLOSE_WRITE | WatchFlags::DELETE;
        let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self(watcher.filter(|watcher| inotify::add_watch(watcher, directory, events).is_ok()))
    }

    /// Returns when the directory may have changed, or one of the latches is raised.
    pub fn wait(&self, latches: &[&Latch]) -> io::Result<()> {
        let latches = latches.iter().map(|latch| latch.as_fd());
        let sources: Vec<_> = self.0.iter().map(AsFd::as_fd).chain(latches).collect();
        first_of(&sources, Some(Self::LOOK_AGAIN))?;
        while self.0.iter().any(|watcher| rustix::io::read(watcher, &mut [0; 4096]).is_ok()) {}
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latch_stays_raised_for_every_clone() {
        let (latch, other) = (Latch::new().unwrap(), Latch::new().unwrap());
        assert!(!latch.is_raised());
        latch.clone().raise();
        assert!(latch.is_raised() && latch.is_raised() && !other.is_raised());
        assert_eq!(first_of(&[other.as_fd(), latch.as_fd()], None).unwrap(), Some(1));
    }

    #[test]
    fn a_replaced_file_wakes_a_watch_once() {
        let directory = tempfile::tempdir().unwrap();
        let watch = Watch::on(directory.path());
        let is_due = || first_of(&[watch.0.as_ref().unwrap().as_fd()], Some(Duration::ZERO));
        assert_eq!(is_due().unwrap(), None);
        gec_os::file::write(directory.path().join("key.pem"), "new").unwrap();
        assert_eq!(is_due().unwrap(), Some(0));
        watch.wait(&[]).unwrap();
        assert_eq!(is_due().unwrap(), None);
    }
}
