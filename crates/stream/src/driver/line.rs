//! An open connection, with what differs between TCP, UDP and serial lines.

use std::io::{self, ErrorKind};
use std::time::Duration;

use asynd_port::Connection;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::session::CHUNK_BYTES;

pub struct Line {
    connection: Connection,
    buffer: Box<[u8]>,
    /// Output is stuck in the kernel, and only closing takes it back.
    jammed: bool,
}

impl Line {
    pub fn new(connection: Connection) -> Self {
        Self { connection, buffer: vec![0; CHUNK_BYTES].into(), jammed: false }
    }

    pub fn is_jammed(&self) -> bool {
        self.jammed
    }

    /// UDP has no connection to lose: this error only says that an earlier datagram found nobody.
    fn is_harmless(&self, error: &io::Error) -> bool {
        matches!(self.connection, Connection::Udp(_)) && error.kind() == ErrorKind::ConnectionRefused
    }

    fn filled(&self, result: io::Result<usize>) -> io::Result<&[u8]> {
        match result {
            Ok(0) if !matches!(self.connection, Connection::Udp(_)) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => Ok(&self.buffer[..count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock || self.is_harmless(&error) => Ok(&[]),
            Err(error) => Err(error),
        }
    }

    /// Safe to cancel. May give no bytes.
    pub async fn read(&mut self) -> io::Result<&[u8]> {
        let result = self.connection.read(&mut self.buffer).await;
        self.filled(result)
    }

    /// What the kernel holds at this moment, whether or not the runtime has noticed it.
    pub async fn read_now(&mut self) -> io::Result<&[u8]> {
        let result = match &self.connection {
            Connection::Tcp(stream) => rustix::io::read(stream, &mut self.buffer[..]).map_err(io::Error::from),
            Connection::Udp(socket) => rustix::io::read(socket, &mut self.buffer[..]).map_err(io::Error::from),
            Connection::Serial(port) => {
                // This type lends no descriptor, so the runtime gets a turn to look.
                tokio::task::yield_now().await;
                tokio::select! {
                    biased;
                    result = port.read(&mut self.buffer) => result,
                    () = std::future::ready(()) => Err(ErrorKind::WouldBlock.into()),
                }
            }
        };
        self.filled(result)
    }

    pub async fn discard_until_broken(&mut self) -> io::Error {
        loop {
            if let Err(error) = self.read().await {
                return error;
            }
        }
    }

    /// Says whether all of it went in time. The rest of a command that failed must not follow later.
    pub async fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<bool> {
        let write = async {
            match self.connection.write_all(bytes).await {
                // The kernel reported the old error instead of sending.
                Err(error) if self.is_harmless(&error) => self.connection.write_all(bytes).await,
                result => result,
            }
        };
        match (tokio::time::timeout(timeout, write).await, &self.connection) {
            (Ok(result), _) => return result.map(|()| true),
            (Err(_), Connection::Serial(port)) => port.discard_output_buffer()?,
            (Err(_), _) => self.jammed = true,
        }
        Ok(false)
    }

    /// For `disconnect`: unlike dropping the line, this lets what was written arrive.
    pub async fn close(mut self) {
        if let (Connection::Tcp(stream), false) = (&mut self.connection, self.jammed) {
            let _ = SockRef::from(&*stream).set_linger(None);
            let _ = stream.shutdown().await;
        }
    }
}
