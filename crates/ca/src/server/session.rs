//! The rules of one client's circuit: requests in, replies into its outbox, no I/O.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use asynd_records::{Channel, Database, Rights, View, Watcher};
use foldhash::HashMap;

use super::channels::Channels;
use super::monitor::{Request, Subscription};
use super::outbox::{FULL, Outbox};
use super::{Limits, Server};
use crate::dbr::{Basic, Dbr};
use crate::wire::{Header, WANTS_CAUSES, command, status, take_message, text};

/// Each one costs the record's every update some time.
const SUBSCRIPTIONS_PER_RECORD: u32 = 1000;
const MAX_NAME_BYTES: usize = 512;
/// In a search: answer also if the name is not here.
const REPLY_WANTED: u16 = 10;

/// Why a client is dropped.
pub(super) type Violation = &'static str;

#[derive(Clone, Copy)]
pub(super) struct Open {
    pub channel: Channel,
    pub client_id: u32,
    pub capacity: u32,
    pub rights: Rights,
}

pub(super) struct Session {
    pub server: Arc<Server>,
    pub peer: SocketAddr,
    pub user: String,
    pub wants_causes: bool,
    pub outbox: Arc<Outbox>,
    /// Lives as long as the client is there.
    pub presence: Arc<()>,
    channels: Channels<Open>,
    /// By the client's number, with the channel's.
    subscriptions: HashMap<u32, (u32, Arc<Subscription>)>,
    by_channel: BTreeSet<(u32, u32)>,
    per_record: HashMap<u32, u32>,
}

impl Session {
    pub fn new(server: Arc<Server>, peer: SocketAddr) -> Self {
        server.statistics.clients.fetch_add(1, Relaxed);
        let outbox = Outbox::new();
        Header::version().write(&mut outbox.lock().ready, &[]);
        Self {
            server,
            peer,
            user: String::new(),
            wants_causes: false,
            outbox,
            presence: Arc::default(),
            channels: Channels::default(),
            subscriptions: HashMap::default(),
            by_channel: BTreeSet::new(),
            per_record: HashMap::default(),
        }
    }

    /// Handles whole messages for as long as there is room for replies, and gives the bytes used.
    pub fn receive(&mut self, input: &[u8]) -> Result<usize, Violation> {
        let mut rest = input;
        while let Some((header, _, size)) = Header::parse(rest).filter(|_| self.has_room()) {
            let limit = match header.command {
                command::WRITE | command::WRITE_NOTIFY => self.message_limit(self.channels.get(header.first)),
                _ => MAX_NAME_BYTES * 2,
            };
            if size > limit {
                return Err("a message is too large");
            }
            let Some((header, payload)) = take_message(&mut rest) else { break };
            match header.command {
                command::READ_NOTIFY | command::READ => self.read(header, &mut rest)?,
                _ => self.handle(header, payload)?,
            }
        }
        Ok(input.len() - rest.len())
    }

    pub fn has_room(&self) -> bool {
        self.outbox.lock().ready.len() < FULL
    }

    fn message_limit(&self, open: Option<&Open>) -> usize {
        self.server.limits.message_bytes.max(open.map_or(0, |open| open.capacity as usize * 8 + 512))
    }

    pub fn send(&self, header: Header) {
        header.write(&mut self.outbox.lock().ready, &[]);
    }

    fn handle(&mut self, header: Header, payload: &[u8]) -> Result<(), Violation> {
        match header.command {
            command::VERSION => self.wants_causes = header.first == WANTS_CAUSES,
            command::CLIENT_NAME if self.channels.len() == 0 => self.user = text(payload).chars().take(64).collect(),
            // A host is judged by its address.
            command::CLIENT_NAME | command::HOST_NAME => {}
            command::ECHO | command::READ_SYNC => self.send(header),
            command::SEARCH => {
                let found = self.server.answer_search(header, payload, &mut self.outbox.lock().ready);
                if !found && header.kind == REPLY_WANTED {
                    self.send(Header { command: command::NOT_FOUND, ..header });
                }
            }
            command::CREATE_CHANNEL => self.create(header.first, &text(payload)),
            command::CLEAR_CHANNEL => {
                self.close(header.first);
                self.send(header);
            }
            command::WRITE | command::WRITE_NOTIFY => self.write(header, payload)?,
            command::EVENT_ADD => self.subscribe(header, *payload.get(13).ok_or("a subscription has no mask")?)?,
            command::EVENT_CANCEL => {
                if self.unsubscribe(header.second) {
                    self.send(Header { command: command::EVENT_ADD, ..header });
                }
            }
            command::EVENTS_OFF => self.outbox.lock().paused = true,
            command::EVENTS_ON => {
                let mut queued = self.outbox.lock();
                queued.paused = false;
                queued.release_held();
            }
            _ => return Err("a command is unknown"),
        }
        Ok(())
    }

    pub fn rights(&self, view: &View) -> Rights {
        self.server.rights(view, &self.user, self.peer.ip())
    }

    fn send_rights(&self, open: Open) {
        self.send(Header::new(
            command::ACCESS_RIGHTS,
            open.client_id,
            u32::from(open.rights.read) | u32::from(open.rights.write) << 1,
        ));
    }

    fn create(&mut self, client_id: u32, name: &str) {
        let database = &self.server.database;
        let channel = database.find(name).filter(|_| self.channels.len() < self.server.limits.channels);
        let describe = |view: &View| {
            let (shape, channel) = (view.shape(), view.channel());
            (
                Basic::native(shape),
                Open { channel, client_id, capacity: shape.capacity as u32, rights: self.rights(view) },
            )
        };
        let found = channel.and_then(|channel| database.read(channel, describe));
        let Some((id, native, open)) = found.and_then(|(native, open)| Some((self.channels.add(open)?, native, open)))
        else {
            return self.send(Header::new(command::CREATE_FAILED, client_id, 0));
        };
        self.server.statistics.channels.fetch_add(1, Relaxed);
        self.send_rights(open);
        self.send(Header {
            kind: native as u16,
            count: open.capacity,
            ..Header::new(command::CREATE_CHANNEL, client_id, id)
        });
    }

    /// Nothing for a channel that has been closed: the client may not have known yet.
    #[inline]
    pub fn open(&self, id: u32) -> Result<Option<Open>, Violation> {
        match self.channels.get(id) {
            None if !self.channels.was_given(id) => Err("a channel was never opened"),
            open => Ok(open.copied()),
        }
    }

    fn close(&mut self, id: u32) {
        let subscriptions: Vec<u32> =
            self.by_channel.range((id, 0)..=(id, u32::MAX)).map(|(_, subscription)| *subscription).collect();
        subscriptions.into_iter().for_each(|subscription| _ = self.unsubscribe(subscription));
        self.server.statistics.channels.fetch_sub(self.channels.remove(id).into(), Relaxed);
    }

    pub fn send_error(&self, request: Header, client_id: u32, code: u32, message: &str) {
        let mut payload = Vec::new();
        request.begin(&mut payload, 0);
        payload.extend(message.bytes().take(256).chain([0]));
        Header::new(command::ERROR, client_id, code).write(&mut self.outbox.lock().ready, &payload);
    }

    /// Sends the error itself where the request is wrong.
    #[inline]
    fn request(&self, header: Header) -> Result<Option<(Open, Request)>, Violation> {
        let Some(open) = self.open(header.first)? else { return Ok(None) };
        let most = if header.count == 0 { open.capacity } else { header.count } as usize;
        let code = match Dbr::from_code(header.kind) {
            None => status::BAD_TYPE,
            Some(_) if header.count > open.capacity => status::BAD_COUNT,
            Some(dbr) if most > 1 && dbr.size(most) > self.message_limit(Some(&open)) => status::TOO_LARGE,
            Some(dbr) => return Ok(Some((open, Request { header, dbr }))),
        };
        self.send_error(header, open.client_id, code, &status::describe(code));
        Ok(None)
    }

    /// Also answers the plain reads that follow, for as long as their records are under the same lock.
    fn read(&self, header: Header, rest: &mut &[u8]) -> Result<(), Violation> {
        const MOST_UNDER_ONE_LOCK: usize = 256;
        let Some((open, request)) = self.request(header)? else { return Ok(()) };
        self.server.database.read(open.channel, |view| {
            let out = &mut self.outbox.lock().ready;
            if open.rights.read {
                request.answer(out, view)
            } else {
                request.refuse(out, status::NO_READ_ACCESS)
            }
            for _ in 0..MOST_UNDER_ONE_LOCK {
                let (header, length, 0) = Header::parse(rest)? else { return None };
                let plain = header.command == command::READ_NOTIFY && header.count <= 1 && out.len() < FULL;
                let open =
                    self.channels.get(header.first).filter(|open| plain && open.rights.read && open.capacity == 1)?;
                Request { header, dbr: Dbr::from_code(header.kind)? }.answer(out, &view.neighbour(open.channel)?);
                *rest = &rest[length..];
            }
            Some(())
        });
        Ok(())
    }

    fn subscribe(&mut self, header: Header, mask: u8) -> Result<(), Violation> {
        let Some((open, request)) = self.request(header)? else { return Ok(()) };
        self.unsubscribe(header.second);
        let on_record = self.per_record.entry(open.channel.record_key()).or_default();
        if self.subscriptions.len() >= self.server.limits.subscriptions || *on_record >= SUBSCRIPTIONS_PER_RECORD {
            self.send_error(header, open.client_id, status::NO_MEMORY, "too many subscriptions");
            return Ok(());
        }
        *on_record += 1;
        let subscription = Arc::new(Subscription {
            request,
            channel: open.channel,
            readable: open.rights.read.into(),
            behind: false.into(),
            outbox: self.outbox.clone(),
            statistics: self.server.statistics.clone(),
        });
        self.subscriptions.insert(header.second, (header.first, subscription.clone()));
        self.by_channel.insert((header.first, header.second));
        self.server.statistics.subscriptions.fetch_add(1, Relaxed);
        self.server.database.subscribe(open.channel, mask, subscription);
        Ok(())
    }

    fn unsubscribe(&mut self, id: u32) -> bool {
        let Some((channel, subscription)) = self.subscriptions.remove(&id) else { return false };
        self.by_channel.remove(&(channel, id));
        self.per_record.entry(subscription.channel.record_key()).and_modify(|count| *count -= 1);
        self.server.statistics.subscriptions.fetch_sub(1, Relaxed);
        self.server.database.unsubscribe(subscription.channel, &*subscription);
        // No update may follow the end of its subscription.
        let mut queued = self.outbox.lock();
        queued.release_held();
        if queued.behind.len() > 2 * self.subscriptions.len() + 16 {
            queued.behind.retain(|id| {
                self.subscriptions.get(id).is_some_and(|(_, subscription)| subscription.behind.load(Relaxed))
            });
        }
        true
    }

    /// Sends their last value to subscriptions that have missed updates.
    pub fn catch_up(&self) {
        let mut queued = self.outbox.lock();
        let behind = if queued.is_full() || queued.paused { Vec::new() } else { std::mem::take(&mut queued.behind) };
        drop(queued);
        for (_, subscription) in behind.iter().filter_map(|id| self.subscriptions.get(id)) {
            self.server.database.read(subscription.channel, |view| subscription.catch_up(view));
        }
    }

    /// After a reload or a change of access rights.
    pub fn review(&mut self) {
        for (id, open) in self.channels.all() {
            match self.server.database.read(open.channel, |view| self.rights(view)) {
                Some(rights) if rights == open.rights => {}
                Some(rights) => self.change_rights(id, Open { rights, ..open }, rights.read != open.rights.read),
                None => {
                    self.close(id);
                    self.send(Header::new(command::SERVER_DISCONNECT, open.client_id, 0));
                }
            }
        }
    }

    fn change_rights(&mut self, id: u32, open: Open, reading_changed: bool) {
        self.channels.replace(id, open);
        self.send_rights(open);
        let subscriptions =
            self.by_channel.range((id, 0)..=(id, u32::MAX)).filter_map(|(_, number)| self.subscriptions.get(number));
        for (_, subscription) in subscriptions.filter(|_| reading_changed) {
            subscription.readable.store(open.rights.read, Relaxed);
            self.server.database.read(open.channel, |view| subscription.update(view));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Server { database, statistics, .. } = &*self.server;
        self.subscriptions
            .values()
            .for_each(|(_, subscription)| database.unsubscribe(subscription.channel, &**subscription));
        statistics.subscriptions.fetch_sub(self.subscriptions.len() as u64, Relaxed);
        statistics.channels.fetch_sub(self.channels.len() as u64, Relaxed);
        statistics.clients.fetch_sub(1, Relaxed);
    }
}

/// Serves these bytes as a client's, after it has opened these channels.
#[doc(hidden)]
pub fn fuzz_session(database: Arc<Database>, channels: &[&str], data: &[u8]) {
    let mut session = Session::new(Server::new(database, Limits::default(), Vec::new(), 0), ([127, 0, 0, 1], 0).into());
    channels.iter().zip(0..).for_each(|(name, id)| session.create(id, name));
    let _ = session.receive(data);
    session.review();
}
