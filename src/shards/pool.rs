//! Sending requests to many shards at once, so that none waits for another. Those with the same login share a connection.

use super::fault::Fault;
use super::messages;
use super::route::{Login, Route};
use crate::calls::Calls;
use crate::error::Result;
use crate::pg::libpq::{self, Connection, Received, RemoteRow};
use crate::pg::server::{self, SECOND, Timestamp};
use crate::settings;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// A connection for samples takes no new request after this time, and is closed. A shard checks a role's password and
/// LOGIN only at login, and its DROP DATABASE waits five seconds for other sessions to leave.
const MAX_CONNECTION_AGE: Timestamp = 2 * SECOND;

pub struct Request {
    /// Makes the statements for the extension as the shard has it.
    pub sql: Box<dyn Fn(&Calls) -> String>,
    /// An answer that would take more memory is given up on.
    pub max_bytes: usize,
}

#[derive(Default)]
pub struct Reply {
    /// The rows of each SELECT.
    pub results: Vec<Vec<RemoteRow>>,
    pub used_password: bool,
}

pub type Outcome = Result<Reply, Fault>;

/// What its connections are for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Requests that stand alone and take no time, so that silence is a fault.
    Samples,
    /// Requests that may take long, and that all see one snapshot.
    Scans,
}

enum Stage {
    Connecting,
    Setup,
    /// The first request in the queue, if there is one, has been sent.
    Ready(Calls),
}

struct Open {
    connection: Connection,
    stage: Stage,
    started_at: Timestamp,
    /// The answer so far.
    reply: Reply,
    rows: Vec<RemoteRow>,
    bytes: usize,
    refusal: Option<Fault>,
    /// Whether it has lain idle, and so may have been closed by the other side.
    was_idle: bool,
}

struct Link<T> {
    open: Option<Open>,
    queue: VecDeque<(T, Request)>,
    heard_at: Timestamp,
}

/// Each request has a `T`, which comes back with its outcome.
pub struct Pool<T> {
    purpose: Purpose,
    links: FxHashMap<Login, Link<T>>,
    done: Vec<(T, Outcome)>,
}

impl<T> Pool<T> {
    pub fn new(purpose: Purpose) -> Self {
        Pool { purpose, links: FxHashMap::default(), done: Vec::new() }
    }

    pub fn send(&mut self, login: &Login, tag: T, request: Request) {
        let link = self.links.entry(login.clone()).or_insert(Link { open: None, queue: VecDeque::new(), heard_at: 0 });
        link.queue.push_back((tag, request));
        if link.queue.len() == 1 {
            if let Some(open) = &mut link.open {
                open.was_idle = true;
            }
            if let Err(fault) = link.begin(login, self.purpose) {
                link.fail(fault, login, self.purpose, &mut self.done);
            }
        }
    }

    /// The tags of the requests that are on their way.
    pub fn pending(&self) -> impl Iterator<Item = &T> {
        let queued = self.links.values().flat_map(|link| &link.queue).map(|(tag, _)| tag);
        queued.chain(self.done.iter().map(|(tag, _)| tag))
    }

    /// Waits for the outcomes of all requests, but no longer than until then.
    pub fn collect(&mut self, until: Timestamp) -> Vec<(T, Outcome)> {
        loop {
            let mut busy: Vec<(&Login, &mut Link<T>)> =
                self.links.iter_mut().filter(|(_, link)| link.open.is_some() && !link.queue.is_empty()).collect();
            let Some(deadline) = busy.iter().map(|(_, link)| link.deadline(self.purpose)).min() else { break };
            let connections = busy.iter().filter_map(|(_, link)| Some(&link.open.as_ref()?.connection));
            let ready = libpq::wait(&connections.collect::<Vec<_>>(), until.min(deadline));
            let now = server::now();
            for (at, (login, link)) in busy.iter_mut().enumerate() {
                let outcome = if ready.contains(&at) {
                    link.advance(login, self.purpose, &mut self.done)
                } else if now >= link.deadline(self.purpose) {
                    link.try_other_hosts()
                } else {
                    Ok(())
                };
                if let Err(fault) = outcome {
                    link.fail(fault, login, self.purpose, &mut self.done);
                }
            }
            if now >= until {
                break;
            }
        }
        std::mem::take(&mut self.done)
    }

    /// Closes the idle connections that have reached their age, or whose server says not to keep them.
    pub fn close_old_connections(&mut self) {
        let is_young = |link: &Link<T>| link.open.as_ref().is_some_and(|open| !open.is_old());
        self.links.retain(|login, link| !link.queue.is_empty() || is_young(link) && login.keeps_connection());
    }
}

impl Pool<usize> {
    /// Waits for one round of requests, each tagged with its shard's position. One that was not asked has an empty answer.
    pub fn answers<A: Default>(
        &mut self,
        shards: &[impl AsRef<Route>],
        read: impl Fn(usize, Reply) -> Result<A, Fault>,
    ) -> Result<Vec<A>> {
        let mut answers: Vec<A> = shards.iter().map(|_| A::default()).collect();
        for (at, outcome) in self.collect(Timestamp::MAX) {
            let answer = outcome.and_then(|reply| read(at, reply));
            answers[at] = answer.map_err(|fault| fault.explain(shards[at].as_ref()))?;
        }
        Ok(answers)
    }
}

impl<T> Link<T> {
    fn deadline(&self, purpose: Purpose) -> Timestamp {
        let timeout = settings::shard_timeout();
        match &self.open {
            Some(Open { stage: Stage::Ready(_), .. }) if purpose == Purpose::Scans => Timestamp::MAX,
            Some(Open { stage: Stage::Connecting, connection, .. }) => {
                self.heard_at + connection.connect_timeout().map_or(timeout, |own| own.min(timeout))
            }
            _ => self.heard_at + timeout,
        }
    }

    /// After a timeout. Once a host has let us in, it is the one that postgres_fdw would be waiting for too.
    fn try_other_hosts(&mut self) -> Result<(), Fault> {
        let Some(Open { stage: Stage::Connecting, connection, .. }) = &self.open else { return Err(Fault::Silent) };
        self.open = Some(Open::new(connection.to_other_hosts()?.ok_or(Fault::Silent)?));
        self.heard_at = server::now();
        Ok(())
    }

    /// Sends the first request, or connects in order to.
    fn begin(&mut self, login: &Login, purpose: Purpose) -> Result<(), Fault> {
        if purpose == Purpose::Samples {
            self.open.take_if(|open| open.is_old());
        }
        self.heard_at = server::now();
        if self.open.is_some() || self.queue.is_empty() {
            return self.send_first();
        }
        if login.needs_session() && login.scram_keys.is_none() {
            return Err(Fault::NeedsSession);
        }
        // Checked before connecting too, or libpq would take a password from the server's own files.
        if !login.is_allowed() {
            return Err(Fault::NeedsPassword);
        }
        self.open = Some(Open::new(Connection::start(&login.options, login.scram_keys.as_ref())?));
        Ok(())
    }

    fn send_first(&mut self) -> Result<(), Fault> {
        if let Some(Open { connection, stage: Stage::Ready(calls), .. }) = &mut self.open
            && let Some((_, request)) = self.queue.front()
        {
            connection.send(&(request.sql)(calls))?;
        }
        Ok(())
    }

    /// Goes on with a connection whose socket is ready.
    fn advance(&mut self, login: &Login, purpose: Purpose, done: &mut Vec<(T, Outcome)>) -> Result<(), Fault> {
        self.heard_at = server::now();
        let Some(open) = &mut self.open else { return Ok(()) };
        let Some((_, request)) = self.queue.front() else { return Ok(()) };
        if matches!(open.stage, Stage::Connecting) {
            if open.connection.connect()? {
                // With keys, libpq has itself insisted on SCRAM.
                if login.needs_password && login.scram_keys.is_none() && !open.connection.used_password() {
                    return Err(Fault::NeedsPassword);
                }
                open.stage = Stage::Setup;
                open.connection.send(&messages::session_setup(purpose))?;
            }
            return Ok(());
        }
        let Some(outcome) = open.read(request.max_bytes)? else { return Ok(()) };
        if matches!(open.stage, Stage::Setup) {
            open.stage = Stage::Ready(messages::read_session_setup(outcome?)?);
            return self.send_first();
        }
        open.was_idle = false;
        done.extend(self.queue.pop_front().map(|(tag, _)| (tag, outcome)));
        self.begin(login, purpose)
    }

    /// Closes the connection, and fails the requests that a new one would not serve any better.
    fn fail(&mut self, fault: Fault, login: &Login, purpose: Purpose, done: &mut Vec<(T, Outcome)>) {
        let was_idle = self.open.take().is_some_and(|open| open.was_idle);
        let failed = match fault {
            Fault::Disconnected(_) if was_idle && purpose == Purpose::Samples => 0,
            Fault::TooLarge if purpose == Purpose::Samples => 1,
            _ => self.queue.len(),
        };
        done.extend(self.queue.drain(..failed).map(|(tag, _)| (tag, Err(fault.clone()))));
        if let Err(fault) = self.begin(login, purpose) {
            self.fail(fault, login, purpose, done);
        }
    }
}

impl Open {
    fn new(connection: Connection) -> Open {
        Open {
            connection,
            stage: Stage::Connecting,
            started_at: server::now(),
            reply: Reply::default(),
            rows: Vec::new(),
            bytes: 0,
            refusal: None,
            was_idle: false,
        }
    }

    fn is_old(&self) -> bool {
        server::now() - self.started_at >= MAX_CONNECTION_AGE
    }

    /// The outcome of what was sent, once it is whole. An error is one that the connection cannot be used after.
    fn read(&mut self, max_bytes: usize) -> Result<Option<Outcome>, Fault> {
        self.connection.transfer()?;
        while let Some(received) = self.connection.receive() {
            self.bytes += size_of::<RemoteRow>();
            match received {
                Ok(Received::RemoteRow(row)) => {
                    self.bytes += size_of_val(&*row) + row.iter().flatten().map(String::len).sum::<usize>();
                    self.rows.push(row);
                }
                Ok(Received::EndOfRows) => self.reply.results.push(std::mem::take(&mut self.rows)),
                Ok(Received::End) => {
                    let reply =
                        Reply { used_password: self.connection.used_password(), ..std::mem::take(&mut self.reply) };
                    self.rows.clear();
                    self.bytes = 0;
                    return Ok(Some(self.refusal.take().map_or(Ok(reply), Err)));
                }
                Err(failure) => match Fault::from(failure) {
                    fault @ Fault::Disconnected(_) => return Err(fault),
                    fault => _ = self.refusal.get_or_insert(fault),
                },
            }
            if self.bytes > max_bytes {
                return Err(Fault::TooLarge);
            }
        }
        Ok(None)
    }
}
