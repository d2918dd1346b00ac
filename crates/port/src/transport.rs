//! TCP, UDP and serial lines behind one stream type.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::pin::Pin;
use std::str::FromStr;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use serde::Deserialize;
use serial2_tokio::{CharSize, FlowControl, SerialPort, Settings, StopBits};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UdpSocket};

use crate::Alarm;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that acknowledges nothing for this long is gone. Without the limit the kernel would go on sending a
/// command for minutes, and deliver it when the cable is back.
const DEAD_PEER: Duration = Duration::from_secs(3);

/// A device path, `host:port` for TCP, or `host:port UDP` as in asyn.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Endpoint {
    Tcp(String),
    Udp(String),
    Serial(PathBuf),
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains('/') && !text.contains("://") {
            return Ok(Self::Serial(text.into()));
        }
        let (address, protocol) = text.split_once(' ').unwrap_or((text, "tcp"));
        let valid = address.rsplit_once(':').is_some_and(|(host, port)| {
            !host.is_empty() && (host.starts_with('[') || !host.contains(':')) && port.parse::<u16>().is_ok()
        });
        match protocol.trim().to_ascii_lowercase().as_str() {
            "tcp" if valid => Ok(Self::Tcp(address.into())),
            "udp" if valid => Ok(Self::Udp(address.into())),
            _ => Err(format!("`{text}` is not a device path, \"host:port\" or \"host:port UDP\"")),
        }
    }
}

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Udp(address) => write!(f, "{address} UDP"),
            Self::Serial(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Parity {
    #[default]
    None,
    Even,
    Odd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Serial {
    /// Absent: the line keeps the speed that it has, as in asyn.
    pub baud: Option<u32>,
    #[serde(deserialize_with = "within::<_, 5, 8>")]
    pub bits: u8,
    pub parity: Parity,
    #[serde(deserialize_with = "within::<_, 1, 2>")]
    pub stop: u8,
    pub rtscts: bool,
    pub xonxoff: bool,
}

fn within<'de, D: serde::Deserializer<'de>, const LOW: u8, const HIGH: u8>(deserializer: D) -> Result<u8, D::Error> {
    match u8::deserialize(deserializer)? {
        number if (LOW..=HIGH).contains(&number) => Ok(number),
        number => Err(serde::de::Error::custom(format!("{number} is not from {LOW} to {HIGH}"))),
    }
}

impl Default for Serial {
    fn default() -> Self {
        Self { baud: None, bits: 8, parity: Parity::None, stop: 1, rtscts: false, xonxoff: false }
    }
}

impl Serial {
    fn apply(&self, mut settings: Settings) -> io::Result<Settings> {
        settings.set_raw();
        if let Some(baud) = self.baud {
            settings.set_baud_rate(baud)?;
        }
        settings.set_char_size(CharSize::try_from(self.bits).map_err(io::Error::other)?);
        settings.set_stop_bits(StopBits::try_from(self.stop).map_err(io::Error::other)?);
        settings.set_parity(match self.parity {
            Parity::None => serial2_tokio::Parity::None,
            Parity::Even => serial2_tokio::Parity::Even,
            Parity::Odd => serial2_tokio::Parity::Odd,
        });
        settings.set_flow_control(match (self.rtscts, self.xonxoff) {
            (true, _) => FlowControl::RtsCts,
            (_, true) => FlowControl::XonXoff,
            _ => FlowControl::None,
        });
        Ok(settings)
    }
}

impl Endpoint {
    /// One attempt, of at most two seconds. The cause of a failure starts with the reason.
    pub async fn open(&self, serial: &Serial) -> Result<Connection, Alarm> {
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, self.try_open(serial)).await;
        opened.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|error| self.failure(&error))
    }

    /// The alarm for an I/O error on this endpoint. Give `UnexpectedEof` for a read of no bytes.
    pub fn failure(&self, error: &io::Error) -> Alarm {
        let text = error.to_string().to_lowercase();
        let reason = match error.kind() {
            io::ErrorKind::UnexpectedEof => "connection closed",
            _ => text.split(" (os error").next().unwrap_or(&text),
        };
        Alarm::comm(format!("{reason}: {self}"))
    }

    async fn try_open(&self, serial: &Serial) -> io::Result<Connection> {
        match self {
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address.as_str()).await?;
                if stream.local_addr()? == stream.peer_addr()? {
                    // Dialling a closed local port can, by chance, connect the socket to itself.
                    return Err(io::ErrorKind::ConnectionRefused.into());
                }
                stream.set_nodelay(true)?;
                let socket = SockRef::from(&stream);
                let second = Duration::from_secs(1);
                socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
                socket.set_tcp_user_timeout(Some(DEAD_PEER))?;
                // Closing discards what is unsent, so that a command reported as failed can't arrive later.
                socket.set_linger(Some(Duration::ZERO))?;
                Ok(Connection::Tcp(stream))
            }
            Self::Udp(address) => {
                let peer = tokio::net::lookup_host(address.as_str()).await?.min_by_key(SocketAddr::is_ipv6);
                let peer = peer.ok_or(io::ErrorKind::AddrNotAvailable)?;
                let local: SocketAddr = match peer {
                    _ if peer.ip().is_loopback() && peer.is_ipv4() => (Ipv4Addr::LOCALHOST, 0).into(),
                    SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                    SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
                };
                let socket = UdpSocket::bind(local).await?;
                socket.connect(peer).await?;
                Ok(Connection::Udp(socket))
            }
            Self::Serial(path) => {
                let port = SerialPort::open(path, |settings| serial.apply(settings))?;
                port.discard_buffers()?;
                Ok(Connection::Serial(port))
            }
        }
    }
}

/// An open endpoint. Over UDP each write is one datagram and each read takes one.
pub enum Connection {
    Tcp(TcpStream),
    Udp(UdpSocket),
    Serial(SerialPort),
}

impl AsyncRead for Connection {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Tcp(stream) => Pin::new(stream).poll_read(cx, buffer),
            Self::Serial(port) => Pin::new(port).poll_read(cx, buffer),
            // An empty datagram would look like the end of the stream.
            Self::Udp(socket) => loop {
                let before = buffer.filled().len();
                std::task::ready!(socket.poll_recv(cx, buffer))?;
                if buffer.filled().len() > before || buffer.remaining() == 0 {
                    return Poll::Ready(Ok(()));
                }
            },
        }
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Self::Tcp(stream) => Pin::new(stream).poll_write(cx, bytes),
            Self::Serial(port) => Pin::new(port).poll_write(cx, bytes),
            Self::Udp(socket) => socket.poll_send(cx, bytes),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Tcp(stream) => Pin::new(stream).poll_shutdown(cx),
            _ => Poll::Ready(Ok(())),
        }
    }
}
