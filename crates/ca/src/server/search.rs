//! Being found: answers to searches, and beacons.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;

use super::Server;
use crate::network::Network;
use crate::wire::{DATAGRAM_BYTES, Header, MINOR_VERSION, command, take_message, text};

/// In a reply: the server is where the reply comes from.
const SENDER: u32 = u32::MAX;

impl Server {
    /// Tells whether the name is here.
    pub(super) fn answer_search(&self, request: Header, name: &[u8], out: &mut Vec<u8>) -> bool {
        let found = self.database.find(&text(name)).is_some();
        if found {
            let reply = Header { kind: self.tcp_port, ..Header::new(command::SEARCH, SENDER, request.second) };
            reply.write(out, &(MINOR_VERSION as u16).to_be_bytes());
        }
        found
    }

    pub(super) async fn answer_searches(self: Arc<Self>, heard: Arc<UdpSocket>, own: Arc<UdpSocket>) {
        let (mut datagram, mut out) = (vec![0; 1 << 16], Vec::new());
        loop {
            let Ok((length, peer)) = heard.recv_from(&mut datagram).await else { continue };
            let (mut rest, mut version) = (&datagram[..if self.ignores(peer) { 0 } else { length }], Header::version());
            while !rest.is_empty() {
                let mut found = Vec::new();
                while found.len() < DATAGRAM_BYTES - 40 {
                    match take_message(&mut rest) {
                        // It carries the sequence number by which the client times its searches.
                        Some((header, _)) if header.command == command::VERSION => {
                            version = Header { count: MINOR_VERSION, ..header }
                        }
                        Some((header, name)) if header.command == command::SEARCH => {
                            _ = self.answer_search(header, name, &mut found)
                        }
                        Some(_) => {}
                        None => {
                            rest = &[];
                            break;
                        }
                    }
                }
                if !found.is_empty() {
                    out.clear();
                    version.write(&mut out, &[]);
                    out.append(&mut found);
                    let _ = own.send_to(&out, peer).await;
                }
            }
        }
    }
}

/// Beacons come quickly at first, which tells clients that a server has started.
pub(super) async fn announce(socket: Arc<UdpSocket>, network: Network, tcp_port: u16) {
    let Ok(IpAddr::V4(own)) = socket.local_addr().map(|address| address.ip()) else { return };
    let mut pause = Duration::from_millis(20);
    for number in (0..=u32::MAX).cycle() {
        let mut beacon = Vec::new();
        Header {
            command: command::BEACON,
            kind: MINOR_VERSION as u16,
            count: tcp_port.into(),
            first: number,
            second: own.into(),
        }
        .write(&mut beacon, &[]);
        for &address in network.beacons.iter().filter(|address| address.ip().is_loopback() || !own.is_loopback()) {
            let _ = socket.send_to(&beacon, address).await;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(network.beacon_period);
    }
}
