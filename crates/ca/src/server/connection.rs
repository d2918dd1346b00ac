//! One client's socket.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::session::Session;

const READ_BYTES: usize = 64 << 10;
/// A buffer that a large array has grown past this is given back.
const KEPT_BYTES: usize = 1 << 20;

pub(super) async fn serve(mut session: Session, stream: TcpStream) {
    if let Some(error) =
        run(&mut session, stream).await.err().filter(|error| error.kind() == io::ErrorKind::InvalidData)
    {
        session.server.statistics.refused_clients.fetch_add(1, Ordering::Relaxed);
        tracing::warn!(peer = %session.peer, user = session.user, "client dropped: {error}");
    }
}

async fn run(session: &mut Session, mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let keepalive =
        socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    let (mut reader, mut writer) = stream.split();
    let (outbox, mut changes) = (session.outbox.clone(), session.server.changes.subscribe());
    let (mut input, mut output, mut sent) = (BytesMut::new(), Vec::new(), 0);
    loop {
        let used =
            session.receive(&input).map_err(|violation| io::Error::new(io::ErrorKind::InvalidData, violation))?;
        input.advance(used);
        if used > KEPT_BYTES {
            input = BytesMut::from(&input[..]);
        }
        // With a full outbox, requests that have come wait here, and later ones in the socket.
        let listening = session.has_room();
        if sent == output.len() {
            output.clear();
            output.shrink_to(KEPT_BYTES);
            session.catch_up();
            outbox.take(&mut output);
            sent = 0;
        }
        input.reserve(if used > 1024 { READ_BYTES } else { 2048 });
        tokio::select! {
            read = reader.read_buf(&mut input), if listening => if read? == 0 { return Ok(()) },
            written = writer.write(&output[sent..]), if !output.is_empty() => sent += written?,
            () = outbox.news.notified(), if output.is_empty() => {}
            _ = changes.changed() => session.review(),
        }
        // A client that floods takes turns with the others.
        if used >= READ_BYTES / 2 {
            tokio::task::yield_now().await;
        }
    }
}
