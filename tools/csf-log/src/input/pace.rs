// SPDX-License-Identifier: GPL-2.0

//! Tells a reader that time is passing while a pipe is silent.

use std::error::Error;
use std::fmt;
use std::io::{self, Cursor, ErrorKind, Read};
use std::sync::mpsc::{sync_channel, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// How much waiting one pause stands for.
const PAUSE: Duration = Duration::from_millis(500);

const CHUNK_BYTES: usize = 64 << 10;

#[derive(Debug)]
struct Pause;

impl fmt::Display for Pause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the input is silent")
    }
}

impl Error for Pause {}

/// Returns the error by which an input says that it has been waited for, and goes on.
pub fn pause() -> io::Error {
    io::Error::other(Pause)
}

pub(crate) fn is_pause(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Pause>())
}

/// Reads from a source that may block, and gives a [`pause`] for each half second of waiting.
pub struct Paced {
    chunks: Receiver<io::Result<Vec<u8>>>,
    chunk: Cursor<Vec<u8>>,
    waited: Duration,
}

impl Paced {
    /// Starts a thread that reads `source`.
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, chunks) = sync_channel(2);
        let mut buffer = vec![0; CHUNK_BYTES];
        thread::Builder::new().spawn(move || loop {
            let chunk = match source.read(&mut buffer) {
                Ok(0) => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.map(|length| buffer[..length].to_vec()),
            };
            let has_failed = chunk.is_err();
            if sender.send(chunk).is_err() || has_failed {
                break;
            }
        })?;
        Ok(Self {
            chunks,
            chunk: Cursor::default(),
            waited: Duration::ZERO,
        })
    }
}

impl Read for Paced {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            // Short waits add up, so other programs' chatter does not stop the clock.
            let start = Instant::now();
            let received = self.chunks.recv_timeout(PAUSE.saturating_sub(self.waited));
            self.waited += start.elapsed();
            match received {
                Ok(chunk) => self.chunk = Cursor::new(chunk?),
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
                Err(RecvTimeoutError::Timeout) => {
                    self.waited = Duration::ZERO;
                    return Err(pause());
                }
            }
        }
        self.chunk.read(buffer)
    }
}

/// Repeats `attempt` until it ends with anything but a pause.
pub(crate) fn through_pauses<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match attempt() {
            Err(error) if is_pause(&error) => {}
            result => return result,
        }
    }
}

/// Hides pauses, from code that cannot go on after an error.
pub(super) struct Steady<R>(pub(super) R);

impl<R: Read> Read for Steady<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        through_pauses(|| self.0.read(buffer))
    }
}

/// Reads the bytes by which a file's format is known.
pub(super) fn first_bytes(input: impl Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    Steady(input).take(8).read_to_end(&mut start)?;
    Ok(start)
}
