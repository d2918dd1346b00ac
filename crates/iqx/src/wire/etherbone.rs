//! Etherbone packets of one record with 32-bit addresses and data, and the registers of an SCU's MIL master.

use std::fmt;

use bytes::{Buf, BufMut};

/// Register offsets from the master's base address.
pub const DATA: u32 = 0;
pub const COMMAND: u32 = 4;
pub const STATUS: u32 = 8;

/// Bits of the status register.
pub const INTERLOCK: u32 = 0x01;
pub const WORD_RECEIVED: u32 = 0x20;
pub const READY_TO_SEND: u32 = 0x80;
pub const RECEIVE_ERROR: u32 = 0x100;

/// A record with 255 writes and 255 reads.
pub const MAX_PACKET: usize = HEADER.len() + 4 + 2 * 256 * 4;

/// Magic, version 1, 32-bit addresses and data. GSI's slaves read the four zeros as an empty record.
const HEADER: [u8; 8] = [0x4E, 0x6F, 0x10, 0x44, 0, 0, 0, 0];
/// GSI counts the flag bits from the top. LiteX counts from the bottom, so its flag is 0x10; no flag is checked here.
const END_OF_CYCLE: u8 = 0x08;
const ALL_BYTES: u8 = 0x0F;

/// For writes, the first address and the values. For reads, the return address and the addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub address: u32,
    /// 1 to 255 of them.
    pub words: Vec<u32>,
}

/// A slave carries out the writes first. It answers the reads with a write to their return address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub writes: Option<Block>,
    pub reads: Option<Block>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("not a 32-bit Etherbone version 1 packet")]
    Header,
    #[error("an Etherbone packet whose length doesn't match its counts")]
    Length,
}

impl Packet {
    pub fn encode(&self) -> Vec<u8> {
        let count = |block: &Option<Block>| block.as_ref().map_or(0, |block| block.words.len() as u8);
        let mut bytes = Vec::with_capacity(32);
        bytes.put_slice(&HEADER);
        bytes.put_slice(&[END_OF_CYCLE, ALL_BYTES, count(&self.writes), count(&self.reads)]);
        for block in self.writes.iter().chain(&self.reads) {
            bytes.put_u32(block.address);
            block.words.iter().for_each(|word| bytes.put_u32(*word));
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        // The low bits of the third byte are flags: "no reads" in an answer, and the two of a probe.
        let [0x4E, 0x6F, 0x10 | 0x14, 0x44, rest @ ..] = bytes else { return Err(Malformed::Header) };
        let mut rest = without_padding(rest);
        let [_flags, _select, writes, reads] = rest.try_get_u32().map_err(|_| Malformed::Length)?.to_be_bytes();
        let packet = Self { writes: block(&mut rest, writes)?, reads: block(&mut rest, reads)? };
        let empty = writes == 0 && reads == 0;
        if empty || !without_padding(rest).is_empty() { Err(Malformed::Length) } else { Ok(packet) }
    }
}

/// Records with no writes and no reads are padding, which may stand before and behind the one that counts.
fn without_padding(mut bytes: &[u8]) -> &[u8] {
    while let [_, _, 0, 0, rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

fn block(bytes: &mut &[u8], count: u8) -> Result<Option<Block>, Malformed> {
    if count == 0 {
        return Ok(None);
    }
    let mut word = || bytes.try_get_u32().map_err(|_| Malformed::Length);
    Ok(Some(Block { address: word()?, words: (0..count).map(|_| word()).collect::<Result<_, _>>()? }))
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Block { address, words }) = &self.writes {
            write!(f, "write {words:04X?} to {address:#X}{}", if self.reads.is_some() { ", " } else { "" })?;
        }
        if let Some(Block { address, words }) = &self.reads {
            write!(f, "read {words:04X?} for {address:#X}")?;
        }
        Ok(())
    }
}
