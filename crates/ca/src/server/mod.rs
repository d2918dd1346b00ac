//! The server: sockets, limits and what all connections share.

mod channels;
mod connection;
mod monitor;
mod outbox;
mod search;
mod session;
mod write;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use asynd_records::{Access, Database, Rights, View};
use parking_lot::RwLock;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::watch;

pub use session::fuzz_session;

use crate::network::{Network, broadcasts};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub clients: usize,
    /// For each client.
    pub channels: usize,
    pub subscriptions: usize,
    /// A channel's own array may be larger.
    pub message_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { clients: 1000, channels: 500_000, subscriptions: 500_000, message_bytes: 16 << 20 }
    }
}

#[derive(Debug, Default)]
pub struct Statistics {
    pub clients: AtomicU64,
    pub channels: AtomicU64,
    pub subscriptions: AtomicU64,
    /// Updates that a slow client got only the last of.
    pub dropped_updates: AtomicU64,
    /// Clients that were turned away or dropped.
    pub refused_clients: AtomicU64,
    pub denied_writes: AtomicU64,
}

pub struct Server {
    database: Arc<Database>,
    limits: Limits,
    access: RwLock<Option<Arc<Access>>>,
    /// Tells connections to look at their channels again.
    changes: watch::Sender<()>,
    ignored: Vec<Ipv4Addr>,
    tcp_port: u16,
    pub statistics: Arc<Statistics>,
}

fn socket(kind: Type, address: SocketAddrV4) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind, None)?;
    // For UDP this lets several servers share the port.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    if kind == Type::STREAM { socket.listen(1024) } else { socket.set_broadcast(true) }?;
    Ok(socket)
}

/// All on one port: the wanted one, or else a free one, which searches then name.
fn listen(interfaces: &[Ipv4Addr], mut port: u16) -> io::Result<(Vec<TcpListener>, u16)> {
    let (wanted, mut listeners) = (port, Vec::new());
    for &interface in interfaces {
        match socket(Type::STREAM, SocketAddrV4::new(interface, port)) {
            Ok(socket) => listeners.push(TcpListener::from_std(socket.into())?),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && wanted != 0 => return listen(interfaces, 0),
            Err(error) => return Err(io::Error::new(error.kind(), format!("{interface}:{port}: {error}"))),
        }
        port = listeners[0].local_addr()?.port();
    }
    Ok((listeners, port))
}

/// The sockets of a server that doesn't answer yet.
pub struct Sockets {
    listeners: Vec<TcpListener>,
    /// Each with the socket of its interface, from which replies go.
    datagrams: Vec<(Arc<UdpSocket>, Arc<UdpSocket>)>,
    network: Network,
}

impl Server {
    fn new(database: Arc<Database>, limits: Limits, ignored: Vec<Ipv4Addr>, tcp_port: u16) -> Arc<Self> {
        let changes = watch::Sender::new(());
        let announce = changes.clone();
        database.on_change(move || announce.send_replace(()));
        Arc::new(Self {
            database,
            limits,
            access: RwLock::default(),
            changes,
            ignored,
            tcp_port,
            statistics: Arc::default(),
        })
    }

    /// Opens the sockets, so that a wrong address stops the start before anything reaches a device.
    pub fn bind(database: Arc<Database>, network: &Network, limits: Limits) -> io::Result<(Arc<Self>, Sockets)> {
        let (listeners, tcp_port) = listen(&network.interfaces, network.port)?;
        let port = if network.port == 0 { tcp_port } else { network.port };
        let open = |ip| UdpSocket::from_std(socket(Type::DGRAM, SocketAddrV4::new(ip, port))?.into()).map(Arc::new);
        let mut datagrams = Vec::new();
        for &interface in &network.interfaces {
            let own = open(interface)?;
            datagrams.push((own.clone(), own.clone()));
            // A socket that is bound to an address hears no broadcast.
            let heard = broadcasts(interface).into_iter().filter(|_| !interface.is_unspecified());
            datagrams.extend(heard.filter_map(|ip| Some((open(ip).ok()?, own.clone()))));
        }
        let sockets = Sockets { listeners, datagrams, network: network.clone() };
        Ok((Self::new(database, limits, network.ignored.clone(), tcp_port), sockets))
    }

    pub fn serve(self: &Arc<Self>, sockets: Sockets) {
        for listener in sockets.listeners {
            tokio::spawn(self.clone().accept(listener));
        }
        for (heard, own) in sockets.datagrams {
            if Arc::ptr_eq(&heard, &own) {
                tokio::spawn(search::announce(own.clone(), sockets.network.clone(), self.tcp_port));
            }
            tokio::spawn(self.clone().answer_searches(heard, own));
        }
    }

    pub fn tcp_port(&self) -> u16 {
        self.tcp_port
    }

    /// With no rules everybody may read and write.
    pub fn set_access(&self, access: Option<Arc<Access>>) {
        access.iter().for_each(|access| access.attach(&self.database));
        let earlier = std::mem::replace(&mut *self.access.write(), access);
        earlier.into_iter().for_each(|earlier| earlier.detach());
        self.changes.send_replace(());
    }

    pub fn rights(&self, view: &View, user: &str, host: IpAddr) -> Rights {
        let granted = self.access.read().as_ref().map(|access| access.rights(view, user, host));
        let Rights { read, write } = granted.unwrap_or(Rights { read: true, write: true });
        Rights { read, write: write && view.is_writable() }
    }

    fn ignores(&self, peer: SocketAddr) -> bool {
        self.ignored.iter().any(|&ignored| peer.ip() == ignored)
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let mut full = false;
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                // Mostly: no descriptor is left.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let was_full = std::mem::replace(
                &mut full,
                self.statistics.clients.load(Ordering::Relaxed) >= self.limits.clients as u64,
            );
            if full && !was_full {
                tracing::warn!(%peer, "turning clients away: the limit of {} is reached", self.limits.clients);
            }
            if full || self.ignores(peer) {
                self.statistics.refused_clients.fetch_add(1, Ordering::Relaxed);
            } else {
                tokio::spawn(connection::serve(session::Session::new(self.clone(), peer), stream));
            }
        }
    }
}
