//! Finding the server of a name.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::wire::{DATAGRAM_BYTES, Header, MINOR_VERSION, command, take_message};

const FIRST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// With the first pause between rounds, this bounds the traffic of many missing names.
const DATAGRAMS_PER_ROUND: usize = 32;
const MAX_NAME_BYTES: usize = 500;
/// Only a server that has the name answers.
const SILENT: u16 = 5;

struct Search {
    name: String,
    found: oneshot::Sender<SocketAddr>,
    due: Instant,
    pause: Duration,
}

#[derive(Default)]
struct Searches {
    open: HashMap<u32, Search>,
    last_id: u32,
    running: bool,
}

pub(super) struct Searcher {
    addresses: Vec<SocketAddrV4>,
    searches: Mutex<Searches>,
    news: Notify,
}

impl Searcher {
    pub fn new(addresses: Vec<SocketAddrV4>) -> Arc<Self> {
        Arc::new(Self { addresses, searches: Mutex::default(), news: Notify::new() })
    }

    pub async fn find(self: &Arc<Self>, name: &str) -> SocketAddr {
        let (found, answer) = oneshot::channel();
        if name.len() <= MAX_NAME_BYTES {
            let mut searches = self.searches.lock();
            let id = searches.last_id.wrapping_add(1);
            searches.last_id = id;
            searches.open.insert(id, Search { name: name.into(), found, due: Instant::now(), pause: FIRST_PAUSE });
            if !std::mem::replace(&mut searches.running, true) {
                tokio::spawn(self.clone().run());
            }
            self.news.notify_one();
        }
        match answer.await {
            Ok(address) => address,
            Err(_) => std::future::pending().await,
        }
    }

    /// The datagrams that are due, and when more will be.
    fn round(&self) -> (Vec<Vec<u8>>, Option<Instant>) {
        let (mut searches, now) = (self.searches.lock(), Instant::now());
        searches.open.retain(|_, search| !search.found.is_closed());
        let mut due: Vec<_> = searches.open.iter_mut().filter(|(_, search)| search.due <= now).collect();
        due.sort_unstable_by_key(|(id, search)| (search.due, **id));
        let mut datagrams: Vec<Vec<u8>> = Vec::new();
        for (&id, search) in due {
            if datagrams.last().is_none_or(|last| last.len() + search.name.len() + 24 > DATAGRAM_BYTES) {
                if datagrams.len() == DATAGRAMS_PER_ROUND {
                    break;
                }
                datagrams.push(super::message(Header::version(), &[]));
            }
            let header = Header { command: command::SEARCH, kind: SILENT, count: MINOR_VERSION, first: id, second: id };
            datagrams.last_mut().into_iter().for_each(|datagram| header.write_text(datagram, &search.name));
            (search.due, search.pause) = (now + search.pause, (search.pause * 2).min(LONGEST_PAUSE));
        }
        (datagrams, searches.open.values().map(|search| search.due.max(now + FIRST_PAUSE)).min())
    }

    fn hear(&self, mut datagram: &[u8], sender: SocketAddr) {
        while let Some((header, _)) = take_message(&mut datagram) {
            if let Some(search) =
                (header.command == command::SEARCH).then(|| self.searches.lock().open.remove(&header.second)).flatten()
            {
                let ip = if matches!(header.first, 0 | u32::MAX) {
                    sender.ip()
                } else {
                    Ipv4Addr::from(header.first).into()
                };
                let _ = search.found.send(SocketAddr::new(ip, header.kind));
            }
        }
    }

    async fn run(self: Arc<Self>) {
        let local = self.addresses.iter().all(|address| address.ip().is_loopback());
        let opened = UdpSocket::bind((if local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }, 0)).await;
        let socket = match opened.and_then(|socket| socket.set_broadcast(true).map(|()| socket)) {
            Ok(socket) => socket,
            Err(error) => {
                self.searches.lock().running = false;
                return tracing::error!("cannot search for channels: {error}");
            }
        };
        let mut datagram = vec![0; 1 << 16];
        loop {
            let (datagrams, next) = self.round();
            for datagram in &datagrams {
                for &address in &self.addresses {
                    let _ = socket.send_to(datagram, address).await;
                }
            }
            let crowded = datagrams.len() == DATAGRAMS_PER_ROUND;
            loop {
                tokio::select! {
                    Ok((length, sender)) = socket.recv_from(&mut datagram) => self.hear(&datagram[..length], sender),
                    () = self.news.notified(), if !crowded => break,
                    () = tokio::time::sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => break,
                }
            }
        }
    }
}
