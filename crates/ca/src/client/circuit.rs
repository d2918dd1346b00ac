//! The TCP connection to one server, which all channels of that server share.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{Connected, PATIENCE, message};
use crate::dbr::Dbr;
use crate::wire::{Header, MINOR_VERSION, WANTS_CAUSES, command, status, take_message, text};

const QUEUED_MESSAGES: usize = 4096;
const MAX_MESSAGE_BYTES: usize = 512 << 20;

pub(super) type Answer = Result<(Header, Vec<u8>), String>;

enum Listener {
    Channel { created: Option<oneshot::Sender<Header>>, rights: u32, closed: CancellationToken },
    Once(oneshot::Sender<Answer>),
    Updates(Box<dyn FnMut(Answer) + Send>),
}

/// What the circuit's task needs, apart from the circuit so that the task doesn't keep it alive.
#[derive(Default)]
struct Incoming {
    listeners: Mutex<HashMap<u32, Listener>>,
    minor_version: AtomicU32,
}

pub(super) struct Circuit {
    pub address: SocketAddr,
    pub closed: CancellationToken,
    outgoing: mpsc::Sender<Vec<u8>>,
    incoming: Arc<Incoming>,
    last_id: AtomicU32,
}

/// Forgets a listener when its waiter has gone.
struct Waiting<'a>(&'a Circuit, u32);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1);
    }
}

impl Circuit {
    pub fn start(address: SocketAddr, silence: Duration) -> Arc<Self> {
        let (outgoing, queue) = mpsc::channel(QUEUED_MESSAGES);
        let (closed, incoming) = (CancellationToken::new(), Arc::<Incoming>::default());
        let circuit = Arc::new(Self {
            address,
            closed: closed.clone(),
            outgoing: outgoing.clone(),
            incoming: incoming.clone(),
            last_id: 0.into(),
        });
        let echoes = outgoing.downgrade();
        tokio::spawn(async move {
            let _ = run(address, silence, queue, echoes, &incoming).await;
            closed.cancel();
            incoming.listeners.lock().clear();
        });
        circuit
    }

    fn register(&self, listener: Listener) -> u32 {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        self.incoming.listeners.lock().insert(id, listener);
        id
    }

    pub fn listen(&self, update: Box<dyn FnMut(Answer) + Send>) -> u32 {
        self.register(Listener::Updates(update))
    }

    pub fn forget(&self, id: u32) {
        self.incoming.listeners.lock().remove(&id);
    }

    pub fn rights(&self, id: u32) -> (bool, bool) {
        match self.incoming.listeners.lock().get(&id) {
            Some(Listener::Channel { rights, .. }) => (rights & 1 != 0, rights & 2 != 0),
            _ => (false, false),
        }
    }

    /// Older servers know no dynamic length.
    pub fn count(&self, wanted: usize, capacity: usize) -> u32 {
        (if wanted == 0 && self.incoming.minor_version.load(Ordering::Relaxed) < 13 {
            capacity
        } else {
            wanted.min(capacity)
        }) as u32
    }

    pub fn send(&self, message: Vec<u8>) -> bool {
        self.outgoing.try_send(message).is_ok()
    }

    pub async fn queue(&self, message: Vec<u8>) {
        let _ = self.outgoing.send(message).await;
    }

    pub async fn ask(&self, message: impl FnOnce(u32) -> Vec<u8>) -> Answer {
        let (sender, answer) = oneshot::channel();
        let waiting = Waiting(self, self.register(Listener::Once(sender)));
        self.queue(message(waiting.1)).await;
        answer.await.unwrap_or_else(|_| Err("the channel disconnected".into()))
    }

    pub async fn open(self: Arc<Self>, name: &str) -> Option<Connected> {
        let ((sender, created), closed) = (oneshot::channel(), self.closed.child_token());
        let client_id = self.register(Listener::Channel { created: Some(sender), rights: 0, closed: closed.clone() });
        let waiting = Waiting(&self, client_id);
        let mut request = Vec::new();
        Header::new(command::CREATE_CHANNEL, client_id, MINOR_VERSION).write_text(&mut request, name);
        self.queue(request).await;
        let header = closed.run_until_cancelled(created).await?.ok()?;
        let (native, capacity) = (Dbr::from_code(header.kind)?.basic, header.count as usize);
        std::mem::forget(waiting);
        Some(Connected {
            circuit: self,
            client_id,
            server_id: header.second,
            closed,
            subscriptions: Mutex::default(),
            native,
            capacity,
        })
    }
}

impl Incoming {
    fn answer(&self, id: u32, answer: Answer) {
        let mut listeners = self.listeners.lock();
        match listeners.remove(&id) {
            Some(Listener::Once(sender)) => _ = sender.send(answer),
            Some(Listener::Updates(mut update)) => {
                update(answer);
                listeners.insert(id, Listener::Updates(update));
            }
            Some(other) => _ = listeners.insert(id, other),
            None => {}
        }
    }

    fn handle(&self, header: Header, payload: &[u8]) {
        let explained = |code, cause: &[u8]| {
            Some(text(cause).into_owned()).filter(|cause| !cause.is_empty()).unwrap_or_else(|| status::describe(code))
        };
        match header.command {
            command::VERSION => self.minor_version.store(header.count, Ordering::Relaxed),
            // The end of a subscription.
            command::EVENT_ADD if payload.is_empty() && header.first != status::NORMAL => {}
            command::READ_NOTIFY | command::WRITE_NOTIFY | command::EVENT_ADD => self.answer(
                header.second,
                match header.first {
                    status::NORMAL => Ok((header, payload.into())),
                    code => Err(explained(code, if header.command == command::WRITE_NOTIFY { payload } else { &[] })),
                },
            ),
            command::ERROR => {
                if let Some((request, length, _)) =
                    Header::parse(payload).filter(|(request, ..)| request.command != command::WRITE)
                {
                    self.answer(request.second, Err(explained(header.second, &payload[length..])));
                }
            }
            _ => {
                let mut listeners = self.listeners.lock();
                let Some(Listener::Channel { created, rights, closed }) = listeners.get_mut(&header.first) else {
                    return;
                };
                match header.command {
                    command::ACCESS_RIGHTS => *rights = header.second,
                    command::CREATE_CHANNEL => created.take().into_iter().for_each(|created| _ = created.send(header)),
                    command::CREATE_FAILED | command::SERVER_DISCONNECT => closed.cancel(),
                    _ => {}
                }
            }
        }
    }
}

fn greeting() -> Vec<u8> {
    let user = std::env::var("USER").or_else(|_| std::env::var("LOGNAME")).ok().or_else(|| {
        let (users, id) =
            (std::fs::read_to_string("/etc/passwd").ok()?, rustix::process::getuid().as_raw().to_string());
        users.lines().find(|line| line.split(':').nth(2) == Some(&id))?.split(':').next().map(String::from)
    });
    let mut bytes = message(Header { first: WANTS_CAUSES, ..Header::version() }, &[]);
    Header::new(command::CLIENT_NAME, 0, 0).write_text(&mut bytes, &user.unwrap_or_default());
    Header::new(command::HOST_NAME, 0, 0).write_text(&mut bytes, &rustix::system::uname().nodename().to_string_lossy());
    bytes
}

/// Ends when the server goes away or the last channel has. What is still queued then is never sent.
async fn run(
    address: SocketAddr,
    silence: Duration,
    mut queue: mpsc::Receiver<Vec<u8>>,
    echoes: mpsc::WeakSender<Vec<u8>>,
    incoming: &Incoming,
) -> io::Result<()> {
    let mut stream = timeout(PATIENCE, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    // Without this the kernel would deliver an old put once a broken network heals.
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE))?;
    let (mut reader, mut writer) = stream.split();
    let write = async {
        let mut messages = vec![greeting()];
        while !messages.is_empty() || queue.recv_many(&mut messages, 256).await > 0 {
            writer.write_all(&std::mem::take(&mut messages).concat()).await?;
        }
        Ok(())
    };
    let read = async {
        let (mut input, mut asked) = (BytesMut::new(), false);
        loop {
            input.reserve(16 << 10);
            match timeout(if asked { PATIENCE } else { silence }, reader.read_buf(&mut input)).await {
                Ok(Ok(1..)) => asked = false,
                Err(_) if !std::mem::replace(&mut asked, true) => {
                    echoes.upgrade().map(|echoes| echoes.try_send(message(Header::new(command::ECHO, 0, 0), &[])));
                }
                _ => return Ok(()),
            }
            let mut rest = &input[..];
            while let Some((header, payload)) = take_message(&mut rest) {
                incoming.handle(header, payload);
            }
            if Header::parse(rest).is_some_and(|(.., size)| size > MAX_MESSAGE_BYTES) {
                return Ok(());
            }
            input.advance(input.len() - rest.len());
        }
    };
    tokio::select! {
        result = write => result,
        result = read => result,
    }
}
