//! The registers of an SCU's MIL master, as an Etherbone slave.

use super::plant::Plant;
use crate::wire::Card;
use crate::wire::etherbone::{Block, COMMAND, DATA, INTERLOCK, Packet, READY_TO_SEND, STATUS, WORD_RECEIVED};

pub struct Master {
    base: u32,
    /// The word that the next write command takes.
    sent: u16,
    received: Option<u16>,
}

impl Master {
    pub fn new(base: u32) -> Self {
        Self { base, sent: 0, received: None }
    }

    /// Nothing for a packet that is malformed or reads nothing.
    pub fn answer(&mut self, datagram: &[u8], plant: &mut Plant) -> Option<Vec<u8>> {
        let Packet { writes, reads } = Packet::decode(datagram).ok()?;
        for Block { address, words } in writes.iter() {
            for (word, step) in words.iter().zip(0..) {
                self.write(address.wrapping_add(4 * step), *word, plant);
            }
        }
        let Block { address, words } = reads?;
        let words = words.into_iter().map(|address| self.read(address, plant)).collect();
        Some(Packet { writes: Some(Block { address, words }), reads: None }.encode())
    }

    fn write(&mut self, address: u32, word: u32, plant: &mut Plant) {
        let [_, _, code, card] = word.to_be_bytes();
        match address.wrapping_sub(self.base) {
            DATA => self.sent = word as u16,
            COMMAND => self.received = plant.command(Card(card), code, self.sent).or(self.received),
            _ => {}
        }
    }

    fn read(&mut self, address: u32, plant: &Plant) -> u32 {
        match address.wrapping_sub(self.base) {
            DATA => self.received.take().map_or(0, u32::from),
            STATUS => {
                let received = if self.received.is_some() { WORD_RECEIVED } else { 0 };
                READY_TO_SEND | received | if plant.interlock() { INTERLOCK } else { 0 }
            }
            _ => 0,
        }
    }
}
