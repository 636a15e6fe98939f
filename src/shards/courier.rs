//! Carrying requests to many shards at once, so that none waits for another. Those with the same login share a connection.

use super::fault::Fault;
use super::messages;
use super::route::Login;
use crate::pg::libpq::{self, Connection, Received, Row};
use crate::pg::server::{self, Timestamp};
use crate::settings;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

pub struct Request {
    /// Makes the statements from the quoted name of the schema that the shard has the extension in.
    pub sql: Box<dyn Fn(&str) -> String>,
    /// An answer that would take more memory is given up on.
    pub most_bytes: usize,
}

#[derive(Default)]
pub struct Reply {
    /// The rows of each SELECT.
    pub results: Vec<Vec<Row>>,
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
    Greeting,
    /// With the extension's schema. The first request in the queue, if there is one, has been sent.
    Ready(String),
}

struct Open {
    connection: Connection,
    stage: Stage,
    /// The answer so far.
    reply: Reply,
    rows: Vec<Row>,
    bytes: usize,
    refusal: Option<Fault>,
    /// Whether it has lain idle, and so may have been closed by the other side.
    has_rested: bool,
}

struct Link<T> {
    open: Option<Open>,
    queue: VecDeque<(T, Request)>,
    heard_at: Timestamp,
}

/// Each request has a `T`, which comes back with its outcome.
pub struct Courier<T> {
    purpose: Purpose,
    links: FxHashMap<Login, Link<T>>,
    done: Vec<(T, Outcome)>,
}

impl<T> Courier<T> {
    pub fn new(purpose: Purpose) -> Self {
        Courier { purpose, links: FxHashMap::default(), done: Vec::new() }
    }

    pub fn send(&mut self, login: &Login, tag: T, request: Request) {
        let link = self.links.entry(login.clone()).or_insert(Link { open: None, queue: VecDeque::new(), heard_at: 0 });
        link.queue.push_back((tag, request));
        if link.queue.len() == 1 {
            link.open.iter_mut().for_each(|open| open.has_rested = true);
            if let Err(fault) = link.begin(login) {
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
                let outcome = match ready.contains(&at) {
                    true => link.advance(login, self.purpose, &mut self.done),
                    false if now >= link.deadline(self.purpose) => Err(Fault::Silent),
                    false => Ok(()),
                };
                outcome.unwrap_or_else(|fault| link.fail(fault, login, self.purpose, &mut self.done));
            }
            if now >= until {
                break;
            }
        }
        std::mem::take(&mut self.done)
    }

    /// Closes the idle connections that have not been used since then, or whose server says not to keep them.
    pub fn hang_up(&mut self, unused_since: Timestamp) {
        self.links
            .retain(|login, link| !link.queue.is_empty() || link.heard_at >= unused_since && login.keeps_connection());
    }
}

impl<T> Link<T> {
    fn deadline(&self, purpose: Purpose) -> Timestamp {
        let scanning = purpose == Purpose::Scans && matches!(self.open, Some(Open { stage: Stage::Ready(_), .. }));
        if scanning { Timestamp::MAX } else { self.heard_at + settings::shard_timeout() }
    }

    /// Sends the first request, or connects in order to.
    fn begin(&mut self, login: &Login) -> Result<(), Fault> {
        self.heard_at = server::now();
        match (&mut self.open, self.queue.front()) {
            (Some(Open { connection, stage: Stage::Ready(schema), .. }), Some((_, request))) => {
                connection.send(&(request.sql)(schema))?;
            }
            // Checked before connecting too, or libpq would take a password from the server's own files.
            (None, Some(_)) if login.needs_password && !login.has_password() => return Err(Fault::NeedsPassword),
            (None, Some(_)) => {
                let (connection, stage, reply) =
                    (Connection::start(&login.options)?, Stage::Connecting, Reply::default());
                self.open = Some(Open {
                    connection,
                    stage,
                    reply,
                    rows: Vec::new(),
                    bytes: 0,
                    refusal: None,
                    has_rested: false,
                });
            }
            _ => {}
        }
        Ok(())
    }

    /// Goes on with a connection whose socket is ready.
    fn advance(&mut self, login: &Login, purpose: Purpose, done: &mut Vec<(T, Outcome)>) -> Result<(), Fault> {
        self.heard_at = server::now();
        let (Some(open), Some((_, request))) = (&mut self.open, self.queue.front()) else { return Ok(()) };
        if matches!(open.stage, Stage::Connecting) {
            if open.connection.connect()? {
                if login.needs_password && !open.connection.used_password() {
                    return Err(Fault::NeedsPassword);
                }
                open.stage = Stage::Greeting;
                open.connection.send(&messages::greeting(purpose))?;
            }
            return Ok(());
        }
        let Some(outcome) = open.read(request.most_bytes)? else { return Ok(()) };
        if matches!(open.stage, Stage::Greeting) {
            open.stage = Stage::Ready(messages::read_greeting(outcome?)?);
        } else {
            open.has_rested = false;
            done.extend(self.queue.pop_front().map(|(tag, _)| (tag, outcome)));
        }
        self.begin(login)
    }

    /// Closes the connection, and fails the requests that a new one would not serve any better.
    fn fail(&mut self, fault: Fault, login: &Login, purpose: Purpose, done: &mut Vec<(T, Outcome)>) {
        let has_rested = self.open.take().is_some_and(|open| open.has_rested);
        let failed = match fault {
            Fault::Failed(_) if has_rested && purpose == Purpose::Samples => 0,
            Fault::TooLarge if purpose == Purpose::Samples => 1,
            _ => self.queue.len(),
        };
        done.extend(self.queue.drain(..failed).map(|(tag, _)| (tag, Err(fault.clone()))));
        if let Err(fault) = self.begin(login) {
            self.fail(fault, login, purpose, done);
        }
    }
}

impl Open {
    /// The outcome of what was sent, once it is whole. An error is one that the connection cannot be used after.
    fn read(&mut self, most_bytes: usize) -> Result<Option<Outcome>, Fault> {
        self.connection.transfer()?;
        while let Some(received) = self.connection.receive() {
            self.bytes += size_of::<Row>();
            match received {
                Ok(Received::Row(row)) => {
                    self.bytes += size_of_val(&*row) + row.iter().flatten().map(String::len).sum::<usize>();
                    self.rows.push(row);
                }
                Ok(Received::EndOfRows) => self.reply.results.push(std::mem::take(&mut self.rows)),
                Ok(Received::End) => {
                    let reply =
                        Reply { used_password: self.connection.used_password(), ..std::mem::take(&mut self.reply) };
                    (self.rows, self.bytes) = (Vec::new(), 0);
                    return Ok(Some(self.refusal.take().map_or(Ok(reply), Err)));
                }
                // With these the server ends the session.
                Err(failure) if ["08", "57P"].iter().any(|start| failure.state.starts_with(start)) => {
                    return Err(failure.into());
                }
                Err(failure) => _ = self.refusal.get_or_insert(failure.into()),
            }
            if self.bytes > most_bytes {
                return Err(Fault::TooLarge);
            }
        }
        Ok(None)
    }
}
