//! What simulators share: a line on a TCP port or on a pseudo-terminal.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags};
use rustix::{pty, termios};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::net::unix::pipe;

use crate::Endpoint;

/// The flags that place a simulated serial device.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Place {
    /// Listen on this TCP address (port 0 picks a free one) instead of a pseudo-terminal
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<SocketAddr>,
    /// Make this path a symbolic link to the pseudo-terminal
    #[arg(long, value_name = "PATH", conflicts_with = "listen")]
    pub link: Option<PathBuf>,
}

pub trait Line: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Line for T {}

pub struct Listener {
    endpoint: Endpoint,
    source: Source,
}

enum Source {
    Tcp(TcpListener),
    Terminal(Terminal),
}

impl Place {
    pub async fn open(&self) -> io::Result<Listener> {
        if let Some(address) = self.listen {
            let listener = TcpListener::bind(address).await?;
            let endpoint = Endpoint::Tcp(listener.local_addr()?.to_string());
            return Ok(Listener { endpoint, source: Source::Tcp(listener) });
        }
        let (terminal, mut path) = Terminal::open()?;
        if let Some(link) = &self.link {
            if link.is_symlink() {
                std::fs::remove_file(link)?;
            }
            std::os::unix::fs::symlink(&path, link)?;
            path = std::path::absolute(link)?;
        }
        Ok(Listener { endpoint: Endpoint::Serial(path), source: Source::Terminal(terminal) })
    }
}

impl Listener {
    /// What a port's `endpoint` must say to reach this simulator.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The next TCP connection, or at once the pseudo-terminal, which stays open while users come and go.
    pub async fn accept(&self) -> io::Result<Box<dyn Line>> {
        match &self.source {
            Source::Terminal(Terminal { device, .. }) => Ok(Box::new(tokio::io::join(
                pipe::Receiver::from_owned_fd_unchecked(device.try_clone()?)?,
                pipe::Sender::from_owned_fd_unchecked(device.try_clone()?)?,
            ))),
            Source::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
        }
    }
}

struct Terminal {
    device: OwnedFd,
    /// Held open so that the line never hangs up.
    _user: OwnedFd,
}

impl Terminal {
    fn open() -> io::Result<(Self, PathBuf)> {
        let device = pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC)?;
        pty::grantpt(&device)?;
        pty::unlockpt(&device)?;
        let path = PathBuf::from(pty::ptsname(&device, Vec::new())?.to_string_lossy().into_owned());
        let user = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
        let mut settings = termios::tcgetattr(&user)?;
        settings.make_raw();
        termios::tcsetattr(&user, termios::OptionalActions::Now, &settings)?;
        rustix::io::ioctl_fionbio(&device, true)?;
        Ok((Self { device, _user: user }, path))
    }
}

/// For `#[arg(value_parser = probability)]`.
pub fn probability(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a probability from 0 to 1")
}

/// For `#[arg(value_parser = period)]`: a duration that a timer can repeat.
pub fn period(text: &str) -> Result<std::time::Duration, String> {
    Some(crate::duration::parse(text)?).filter(|time| time.as_millis() > 0).ok_or_else(|| "give at least 1ms".into())
}
