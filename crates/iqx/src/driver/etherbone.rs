//! The MIL bus behind an SCU's register interface, over UDP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use asynd_port::{Health, Trace};
use tokio::net::{UdpSocket, lookup_host};
use tokio::time::{Instant, timeout};

use crate::config::{Gateway, Spec};
use crate::wire::etherbone::{
    Block, COMMAND, DATA, MAX_PACKET, Packet, READY_TO_SEND, RECEIVE_ERROR, STATUS, WORD_RECEIVED,
};
use crate::wire::{Card, Code, Fault, Hardware, Outcome, Sample, Transfer, Word};

/// The interrupt mask's bit for the summary interlock.
const INTERLOCK_INTERRUPT: u16 = 0x8000;
/// Unanswered status reads in a row that show the gateway to be down. Nothing but a status read is ever repeated.
const ATTEMPTS: u32 = 3;
/// A word takes microseconds on the MIL bus. The wait for one ends when both of these are used up.
const MIL_WAIT: Duration = Duration::from_millis(1);
const MIL_POLLS: u32 = 3;
/// How long the status that ended one transfer may stand in for the first read of the next.
const STATUS_LIFE: Duration = Duration::from_millis(5);

pub struct Etherbone {
    gateway: Gateway,
    timeout: Duration,
    socket: Option<UdpSocket>,
    /// Whether the gateway has answered on this socket.
    proved: bool,
    tag: u32,
    status: Option<(u32, Instant)>,
    health: Arc<Health>,
    trace: Trace,
}

impl Etherbone {
    pub fn new(gateway: Gateway, timeout: Duration, health: Arc<Health>, trace: Trace) -> Self {
        Self { gateway, timeout, socket: None, proved: false, tag: 0, status: None, health, trace }
    }

    pub async fn carry(&mut self, spec: &Spec, transfer: Transfer) -> Outcome {
        let outcome = match transfer {
            Transfer::Poll => self.poll(spec).await.map(Some),
            Transfer::Set(word) => self.write(spec.card, Code::SetValue, word.0 as u16).await.map(|()| None),
            Transfer::EnableInterlock => {
                self.write(spec.card, Code::InterruptMask, INTERLOCK_INTERRUPT).await.map(|()| None)
            }
            Transfer::Function(code) => self.command(spec.card, code).await.map(|()| None),
        };
        if let Err(fault) = &outcome {
            self.status = None;
            if matches!(fault, Fault::Down(_)) {
                // A new socket has a new port, so no late answer can reach it.
                (self.socket, self.proved) = (None, false);
            }
        }
        outcome
    }

    async fn poll(&mut self, spec: &Spec) -> Result<Sample, Fault> {
        let low = self.read(spec.card, Code::StatusLow).await?;
        let status = Hardware::from_words(low, self.read(spec.card, Code::StatusHigh).await?);
        let mut sample = Sample { status, first: Word::ZERO, second: Word::ZERO };
        if spec.kind.has_actual_values() {
            sample.first = Word(self.read(spec.card, Code::FirstActual).await? as i16);
            sample.second = Word(self.read(spec.card, Code::SecondActual).await? as i16);
        }
        Ok(sample)
    }

    async fn write(&mut self, card: Card, code: Code, word: u16) -> Result<(), Fault> {
        self.ready().await?;
        // Without an answer to this the master may hold another card's word, so the command must not follow.
        self.exchange(Some((DATA, word.into())), &[STATUS]).await?;
        self.command(card, code).await
    }

    async fn command(&mut self, card: Card, code: Code) -> Result<(), Fault> {
        self.ready().await?;
        self.exchange(Some((COMMAND, (code as u32) << 8 | u32::from(card.0))), &[STATUS]).await.map(drop)
    }

    async fn read(&mut self, card: Card, code: Code) -> Result<u16, Fault> {
        if self.ready().await? & (WORD_RECEIVED | RECEIVE_ERROR) != 0 {
            self.exchange(None, &[DATA, STATUS]).await?;
            if self.ready().await? & WORD_RECEIVED != 0 {
                return Err(Fault::Timeout("the MIL master keeps a stale word".into()));
            }
        }
        self.command(card, code).await?;
        match self.wait_for(WORD_RECEIVED).await? {
            status if status & RECEIVE_ERROR != 0 => Err(Fault::Timeout(format!("receive error from card {card}"))),
            status if status & WORD_RECEIVED == 0 => Err(Fault::Timeout(format!("card {card} doesn't answer"))),
            _ => Ok(self.exchange(None, &[DATA, STATUS]).await? as u16),
        }
    }

    async fn ready(&mut self) -> Result<u32, Fault> {
        match self.wait_for(READY_TO_SEND).await? {
            status if status & READY_TO_SEND != 0 => Ok(status),
            _ => Err(Fault::Timeout("the MIL master is not ready to send".into())),
        }
    }

    /// The status once it shows this bit, or the last one read.
    async fn wait_for(&mut self, bit: u32) -> Result<u32, Fault> {
        if let Some((status, _)) = self.status.filter(|(status, at)| status & bit != 0 && at.elapsed() < STATUS_LIFE) {
            return Ok(status);
        }
        let (began, mut polls) = (Instant::now(), 0);
        loop {
            let last = polls >= MIL_POLLS && began.elapsed() >= MIL_WAIT;
            let status = self.read_status().await?;
            if status & bit != 0 || last {
                return Ok(status);
            }
            polls += 1;
            if polls == MIL_POLLS {
                tokio::time::sleep_until(began + MIL_WAIT).await;
            }
        }
    }

    async fn read_status(&mut self) -> Result<u32, Fault> {
        for _ in 0..if self.proved { ATTEMPTS } else { 1 } {
            match self.exchange(None, &[STATUS]).await {
                Err(Fault::Timeout(_)) => {}
                result => return result,
            }
        }
        Err(Fault::Down(format!("no answer from {}", self.gateway.endpoint)))
    }

    /// Sends one packet, once, and gives the first register read. The last one read is always the status: that
    /// acknowledges a write, and mostly saves the next wait.
    async fn exchange(&mut self, write: Option<(u32, u32)>, reads: &[u32]) -> Result<u32, Fault> {
        let base = self.gateway.base;
        (self.tag, self.status) = (self.tag.wrapping_add(4), None);
        let packet = Packet {
            writes: write.map(|(offset, word)| Block { address: base + offset, words: vec![word] }),
            reads: Some(Block { address: self.tag, words: reads.iter().map(|offset| base + offset).collect() }),
        };
        match timeout(self.timeout, self.round_trip(&packet, reads.len())).await {
            Ok(Ok(words)) => {
                (self.proved, self.status) = (true, Some((words[words.len() - 1], Instant::now())));
                Ok(words[0])
            }
            Ok(Err(error)) => Err(Fault::Down(format!("{}: {error}", self.gateway.endpoint))),
            Err(_) => Err(Fault::Timeout("an Etherbone datagram was lost".into())),
        }
    }

    async fn round_trip(&mut self, packet: &Packet, count: usize) -> io::Result<Vec<u32>> {
        let socket = match &mut self.socket {
            Some(socket) => socket,
            none => none.insert(open(&self.gateway.endpoint).await?),
        };
        let bytes = packet.encode();
        self.trace.sent(&bytes, || packet.to_string());
        socket.send(&bytes).await?;
        let mut buffer = [0; MAX_PACKET];
        loop {
            let length = socket.recv(&mut buffer).await?;
            let answer = Packet::decode(&buffer[..length]);
            self.trace
                .received(&buffer[..length], || answer.as_ref().map_or_else(|e| e.to_string(), Packet::to_string));
            match answer {
                Ok(Packet { writes: Some(Block { address, words }), reads: None })
                    if address == self.tag && words.len() == count =>
                {
                    return Ok(words);
                }
                Ok(_) => self.health.count("an Etherbone answer to no open request"),
                Err(malformed) => self.health.count(&malformed.to_string()),
            }
        }
    }
}

async fn open(endpoint: &str) -> io::Result<UdpSocket> {
    let peer = lookup_host(endpoint).await?.min_by_key(|address| address.is_ipv6());
    let peer = peer.ok_or_else(|| io::Error::other("the host has no address"))?;
    let local: IpAddr = match peer.ip() {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((local, 0)).await?;
    socket.connect(peer).await?;
    Ok(socket)
}
