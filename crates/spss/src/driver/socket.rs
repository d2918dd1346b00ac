//! One of the PLC's TCP connections, with its own back-off. No call here holds up the other two.

use std::io;
use std::time::Duration;

use asynd_port::{Alarm, Backoff, BoxFuture, Connection, Endpoint, Serial};
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::Instant;

/// Twice the largest frame, so that there is always room beside an incomplete one.
const BUFFER: usize = 128 << 10;
/// A block up to this size fits the kernel's default send buffer several times over.
const SMALL_BLOCK: usize = 4 << 10;
/// A connection that ends sooner than this continues the back-off of the one before.
const SETTLED: Duration = Duration::from_secs(1);

pub enum News {
    Opened,
    /// [`Socket::received`] has grown.
    Bytes,
    /// The connection has ended or could not be made. Another attempt will follow.
    Failed(Alarm),
}

enum State {
    Waiting(Instant),
    Dialling(BoxFuture<'static, Result<Connection, Alarm>>),
    Open(TcpStream, Instant),
}

pub struct Socket {
    /// Absent for a channel that the PLC doesn't have.
    endpoint: Option<Endpoint>,
    block_size: usize,
    state: State,
    backoff: Backoff,
    pub received: Vec<u8>,
}

impl Socket {
    /// `block_size` is the most that one [`send`](Self::send) carries.
    pub fn new(endpoint: Option<Endpoint>, block_size: usize) -> Self {
        let received = Vec::with_capacity(if endpoint.is_some() { BUFFER } else { 0 });
        Self { endpoint, block_size, state: State::Waiting(Instant::now()), backoff: Backoff::default(), received }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open(..))
    }

    /// Connects if need be, and reads. Safe to cancel.
    pub async fn next(&mut self) -> News {
        let Some(endpoint) = &self.endpoint else { return std::future::pending().await };
        loop {
            match &mut self.state {
                State::Waiting(until) => {
                    if *until > Instant::now() {
                        tokio::time::sleep_until(*until).await;
                    }
                    let endpoint = endpoint.clone();
                    self.state = State::Dialling(Box::pin(async move { endpoint.open(&Serial::default()).await }));
                }
                State::Dialling(attempt) => {
                    let result = attempt.await;
                    return self.dialled(result);
                }
                State::Open(stream, _) => {
                    let result = stream.read_buf(&mut self.received).await;
                    return self.have_read(result);
                }
            }
        }
    }

    /// What an open connection has to tell without waiting.
    pub fn try_next(&mut self) -> Option<News> {
        let State::Open(stream, _) = &self.state else { return None };
        match stream.try_read_buf(&mut self.received) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            result => Some(self.have_read(result)),
        }
    }

    /// Hands the whole block to the kernel, or else closes: a block that had to wait would be out of date.
    pub fn send(&mut self, block: &[u8]) -> Result<(), Alarm> {
        let State::Open(stream, _) = &self.state else { return Err(self.fail(&io::ErrorKind::NotConnected.into())) };
        match stream.try_write(block) {
            Ok(count) if count == block.len() => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(self.fail(&error)),
            _ => Err(self.fail(&io::Error::other("receiver takes no more data"))),
        }
    }

    /// Drops the connection and whatever it has not sent. The next attempt comes after a pause.
    pub fn close(&mut self) {
        match self.state {
            State::Waiting(_) => return,
            State::Open(_, since) if since.elapsed() >= SETTLED => self.backoff.reset(),
            _ => {}
        }
        self.received.clear();
        self.state = State::Waiting(Instant::now() + self.backoff.next_pause());
    }

    /// The PLC is back: ends any pause, and starts the back-off anew.
    pub fn hurry(&mut self) {
        self.backoff.reset();
        if let State::Waiting(until) = &mut self.state {
            *until = Instant::now();
        }
    }

    fn dialled(&mut self, result: Result<Connection, Alarm>) -> News {
        match result {
            Ok(Connection::Tcp(stream)) => {
                if self.block_size > SMALL_BLOCK {
                    // If the kernel grants less, `send` reports the lack of room.
                    let _ = SockRef::from(&stream).set_send_buffer_size(4 * self.block_size);
                }
                self.state = State::Open(stream, Instant::now());
                News::Opened
            }
            Ok(_) => News::Failed(self.fail(&io::ErrorKind::Unsupported.into())),
            Err(alarm) => {
                self.close();
                News::Failed(alarm)
            }
        }
    }

    fn have_read(&mut self, result: io::Result<usize>) -> News {
        match result {
            Ok(0) => News::Failed(self.fail(&io::ErrorKind::UnexpectedEof.into())),
            Ok(_) => News::Bytes,
            Err(error) => News::Failed(self.fail(&error)),
        }
    }

    fn fail(&mut self, error: &io::Error) -> Alarm {
        self.close();
        self.endpoint.as_ref().map_or_else(|| Alarm::comm(error.to_string()), |endpoint| endpoint.failure(error))
    }
}
