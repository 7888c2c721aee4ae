//! One SFTP connection, on which any number of threads keep requests in flight.
//!
//! Two threads of its own do the blocking reads and writes. Callers only ever wait on a channel,
//! so they can always give up.

use std::collections::{HashMap, VecDeque};
use std::io::{self, BufReader, BufWriter, Write};
use std::process::{ChildStdin, ChildStdout, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::process::{Process, start_thread};
use super::protocol::VERSION;
use super::wire::{Packet, Reply, Request};
use crate::store::context::{StopTimer, TICK, stalled};
use crate::store::{StoreError, StoreErrorKind, StoreResult};

/// How many blocks one transfer keeps in flight. The number grows while replies are prompt and
/// shrinks while they are late, so a slow link never queues minutes of packs ahead of a lease.
const FIRST_WINDOW: usize = 16;
const SMALLEST_WINDOW: usize = 2;
const LARGEST_WINDOW: usize = 512;
const PROMPT: Duration = Duration::from_secs(1);

const PIPE_BUFFER: usize = 16 << 10;

/// One SFTP connection, on which many requests may be under way at once.
pub struct Connection {
    // Declared before the process, so that its input is closed by the time that it is waited for.
    outbox: Sender<Packet>,
    process: Process,
    state: Arc<Mutex<State>>,
    extensions: Vec<Bytes>,
}

/// A claim on the reply to one request.
pub struct Ticket(Receiver<Reply>);

struct Waiting {
    reply: SyncSender<Reply>,
    /// When a block was asked for or sent.
    transfer: Option<Instant>,
}

struct State {
    next_id: u32,
    waiting: HashMap<u32, Waiting>,
    /// The front is the oldest unanswered request. Only its reply counts as progress, so other
    /// traffic cannot hide a request that the server lost.
    order: VecDeque<u32>,
    progress: Instant,
    window: usize,
    broken: Option<String>,
}

impl State {
    fn deliver(&mut self, id: u32, reply: Reply) -> io::Result<()> {
        let waiting = self.waiting.remove(&id).ok_or(io::ErrorKind::InvalidData)?;
        while self.order.front().is_some_and(|oldest| !self.waiting.contains_key(oldest)) {
            self.order.pop_front();
            self.progress = Instant::now();
        }
        self.window = match waiting.transfer {
            Some(sent) if sent.elapsed() < PROMPT => (self.window + 1).min(LARGEST_WINDOW),
            Some(_) => (self.window / 2).max(SMALLEST_WINDOW),
            None => self.window,
        };
        // Nobody waits for the reply to a close.
        let _ = waiting.reply.try_send(reply);
        Ok(())
    }

    /// Wakes every waiter. The first reason stands.
    fn fail(&mut self, reason: &str) {
        self.broken.get_or_insert_with(|| reason.to_owned());
        self.waiting.clear();
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Connection {
    pub fn open(
        command: Command,
        may_prompt: bool,
        timeout: Duration,
        stop_timer: &StopTimer,
    ) -> StoreResult<Self> {
        let program = command.get_program().display().to_string();
        let mut connection = Self::start(command, may_prompt).map_err(|error| {
            StoreError::new(StoreErrorKind::Other, format!("{program} did not start: {error}"))
        })?;
        match connection.wait(connection.send(Request::Init), timeout, stop_timer)? {
            Reply::Version { extensions } => connection.extensions = extensions,
            reply => return Err(reply.into_error()),
        }
        Ok(connection)
    }

    fn start(command: Command, may_prompt: bool) -> io::Result<Self> {
        let (process, input, output) = Process::start(command, may_prompt)?;
        let (outbox, packets) = mpsc::channel();
        let state = Arc::new(Mutex::new(State {
            // The greeting and its reply carry the version where other packets carry an id.
            next_id: VERSION,
            waiting: HashMap::new(),
            order: VecDeque::new(),
            progress: Instant::now(),
            window: FIRST_WINDOW,
            broken: None,
        }));
        let shared = state.clone();
        // A failed write needs no report: the reader sees the end, or the request stalls.
        start_thread("sftp-send", move || drop(write_all(&packets, input)))?;
        start_thread("sftp-receive", move || read_all(output, &shared))?;
        Ok(Self { outbox, process, state, extensions: Vec::new() })
    }

    pub fn supports(&self, extension: &str) -> bool {
        self.extensions.iter().any(|name| name == extension)
    }

    pub fn is_broken(&self) -> bool {
        lock(&self.state).broken.is_some()
    }

    pub fn window(&self) -> usize {
        lock(&self.state).window
    }

    /// Sends a request, and never blocks. Requests reach the server in the order of these calls.
    pub fn send(&self, request: Request) -> Ticket {
        let (reply, ticket) = mpsc::sync_channel(1);
        let mut state = lock(&self.state);
        if state.broken.is_none() {
            let id = state.next_id;
            state.next_id = id.wrapping_add(1);
            if state.order.is_empty() {
                state.progress = Instant::now();
            }
            let is_block = matches!(request, Request::Read { .. } | Request::Write { .. });
            state.waiting.insert(id, Waiting { reply, transfer: is_block.then(Instant::now) });
            state.order.push_back(id);
            if self.outbox.send(request.encode(id)).is_err() {
                state.fail("the connection closed");
            }
        }
        Ticket(ticket)
    }

    /// An error here is the connection's; what the server refuses is a reply.
    pub fn wait(
        &self,
        ticket: Ticket,
        timeout: Duration,
        stop_timer: &StopTimer,
    ) -> StoreResult<Reply> {
        loop {
            stop_timer.check()?;
            match ticket.0.recv_timeout(TICK) {
                Ok(reply) => return Ok(reply),
                Err(RecvTimeoutError::Disconnected) => return Err(self.failure()),
                Err(RecvTimeoutError::Timeout) => {
                    let mut state = lock(&self.state);
                    if state.progress.elapsed() > timeout {
                        state.fail(&stalled(timeout).to_string());
                    }
                }
            }
        }
    }

    /// The end of what the process has written to its standard error.
    pub fn last_words(&self) -> String {
        self.process.last_words()
    }

    fn failure(&self) -> StoreError {
        let reason = lock(&self.state).broken.clone().unwrap_or_default();
        let words = self.process.last_words();
        let colon = if words.is_empty() { "" } else { ": " };
        StoreError::new(StoreErrorKind::Transient, format!("{reason}{colon}{words}"))
    }
}

fn write_all(packets: &Receiver<Packet>, input: ChildStdin) -> io::Result<()> {
    let mut input = BufWriter::with_capacity(PIPE_BUFFER, input);
    while let Ok(first) = packets.recv() {
        for packet in std::iter::once(first).chain(packets.try_iter()) {
            input.write_all(&packet.head)?;
            input.write_all(&packet.data)?;
        }
        input.flush()?;
    }
    Ok(())
}

fn read_all(output: ChildStdout, state: &Mutex<State>) {
    let mut output = BufReader::with_capacity(PIPE_BUFFER, output);
    let error = loop {
        let next = Reply::read(&mut output);
        if let Err(error) = next.and_then(|(id, reply)| lock(state).deliver(id, reply)) {
            break error;
        }
    };
    lock(state).fail(match error.kind() {
        io::ErrorKind::InvalidData => {
            "the answer is not SFTP version 3 (does a login script on the server print something?)"
        }
        _ => "the connection closed",
    });
}
