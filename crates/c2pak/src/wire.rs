//! C2pak packets: bytes to typed messages and back. Everything is big-endian.

use std::fmt;

use bytes::BufMut;

use crate::codes::Codes;
use crate::ramp::{Block, Shape};
use crate::units::{Address, U14Q2};

const HEADER: usize = 12;
pub const PONG: [u8; 4] = *b"PONG";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub channel: u8,
    pub address: u8,
    pub id: u16,
    pub command: u8,
    pub kdata: u8,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("datagram shorter than a header")]
    Short,
    #[error("datagram with a bad checksum")]
    Checksum,
    #[error("datagram with a wrong length")]
    Length,
    #[error("packet for channel {0:#x}")]
    Channel(u8),
    #[error("unknown reply code {0:#x}")]
    Code(u8),
    #[error("reply {0:#x} with wrong data")]
    Data(u8),
}

/// The XOR of all 32-bit words; a short last word is filled with zeros.
fn xor(bytes: &[u8]) -> u32 {
    bytes.iter().zip([24, 16, 8, 0].into_iter().cycle()).fold(0, |sum, (&byte, shift)| sum ^ u32::from(byte) << shift)
}

impl Packet {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![self.channel, self.address];
        bytes.put_u16(self.data.len() as u16);
        bytes.put_u16(self.id);
        bytes.put_slice(&[self.command, self.kdata, 0, 0, 0, 0]);
        bytes.put_slice(&self.data);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let checksum = !xor(&bytes);
        bytes[8..HEADER].copy_from_slice(&checksum.to_be_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let (header, data) = bytes.split_first_chunk::<HEADER>().ok_or(Malformed::Short)?;
        if xor(bytes) != u32::MAX {
            return Err(Malformed::Checksum);
        }
        // The answer to a ramp packet has a `len` of 2.
        let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
        if !(length..=length.next_multiple_of(4)).contains(&data.len()) {
            return Err(Malformed::Length);
        }
        let [channel, address, _, _, high, low, command, kdata, ..] = *header;
        Ok(Self {
            channel,
            address,
            id: u16::from_be_bytes([high, low]),
            command,
            kdata,
            data: data[..length].to_vec(),
        })
    }

    /// The first 16-bit words of the data.
    pub fn words<const N: usize>(&self) -> Option<[u16; N]> {
        Some(self.data.as_chunks().0.first_chunk::<N>()?.map(u16::from_be_bytes))
    }
}

/// A control line of the supply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    AuxOn,
    AuxOff,
    BreakerOn,
    BreakerOff,
    ResetFaults,
    Release,
    Standby,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Play at each trigger
    #[default]
    Each,
    /// Play at the next trigger only
    Once,
    /// Repeat without end from the next trigger
    Periodic,
}

/// The data of `l2_control`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub set: u16,
    pub clear: u16,
    pub adc_averaging: u16,
    pub adc_interval: u32,
    pub standby: U14Q2,
    pub slew_per_millisecond: u16,
}

/// One packet of an upload.
#[derive(Clone, PartialEq, Eq)]
pub struct RampPart {
    kdata: u8,
    data: Vec<u8>,
    pub points: u32,
}

impl fmt::Debug for RampPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kdata {}, {} points", self.kdata, self.points)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Ping,
    ResetModule(Address),
    ResetRouter,
    Configure(Settings),
    Status,
    Control(Control),
    SetDac(U14Q2),
    ReadAdc { trigger: bool },
    Ramp(RampPart),
    Trigger,
}

impl Request {
    /// The datagram for a module, or with no address for the router.
    pub fn encode(&self, to: Option<Address>, id: u16, codes: &Codes) -> Vec<u8> {
        let Codes { command, dac_adc, control, .. } = codes;
        let mut data = Vec::new();
        let (command, kdata) = match self {
            Self::Ping => (command.ping, 0),
            Self::ResetModule(module) => (command.l2_reset, module.number()),
            Self::ResetRouter => (command.l3_reset, 0),
            Self::Configure(settings) => {
                [settings.set, settings.clear, settings.adc_averaging, 0]
                    .into_iter()
                    .for_each(|word| data.put_u16(word));
                data.put_u32(settings.adc_interval);
                data.put_u16(settings.standby.0);
                data.put_u16(settings.slew_per_millisecond);
                (command.l2_control, 0)
            }
            Self::Status => (command.status, 0),
            Self::Control(line) => {
                let pattern = match line {
                    Control::AuxOn => control.aux_on,
                    Control::AuxOff => control.aux_off,
                    Control::BreakerOn => control.mcb_on,
                    Control::BreakerOff => control.mcb_off,
                    Control::ResetFaults => control.reset_faults,
                    Control::Release => control.release,
                    Control::Standby => control.standby,
                };
                (command.holec_control, pattern)
            }
            Self::SetDac(value) => {
                data.put_u16(value.0);
                data.put_u16(0);
                (command.dac_adc, dac_adc.dac_set | dac_adc.dac_variable)
            }
            Self::ReadAdc { trigger } => {
                data.put_u32(0);
                (command.dac_adc, dac_adc.adc_read | if *trigger { dac_adc.adc_trigger } else { 0 })
            }
            Self::Ramp(part) => {
                data.put_slice(&part.data);
                (command.ramp, part.kdata)
            }
            Self::Trigger => (command.software_trigger, 0),
        };
        let (channel, address) = to.map_or((codes.channel.l3, 0), |module| (codes.channel.spi, module.number()));
        Packet { channel, address, id, command, kdata, data }.encode()
    }
}

/// Cuts a compiled ramp into packets. The `active` option is never set, so that an upload starts nothing.
pub fn ramp_parts(blocks: &[Block], mode: Mode, codes: &Codes) -> Vec<RampPart> {
    let options = codes.ramp_option.first_packet
        | match mode {
            Mode::Each => 0,
            Mode::Once => codes.ramp_option.single,
            Mode::Periodic => codes.ramp_option.periodic,
        };
    let mut parts: Vec<RampPart> = Vec::new();
    for (index, block) in blocks.iter().enumerate() {
        let data = encode_block(block, if index == 0 { options } else { 0 }, codes);
        match parts.last_mut() {
            Some(part) if part.data.len() + data.len() <= codes.max_data_size => {
                part.data.extend(data);
                part.points += u32::from(block.points);
            }
            _ => {
                let kdata = if index == 0 { blocks.len() } else { index } as u8;
                parts.push(RampPart { kdata, data, points: block.points.into() });
            }
        }
    }
    parts
}

fn encode_block(block: &Block, options: u8, codes: &Codes) -> Vec<u8> {
    let mut bytes = vec![0, options];
    bytes.put_u16(block.points);
    bytes[0] = match &block.shape {
        Shape::Constant(value) => {
            bytes.put_u16(block.dt);
            bytes.put_u16(value.0);
            codes.ramp_type.constant
        }
        Shape::Polynomial { c0, c } => {
            bytes.put_u32(block.start);
            bytes.put_u16(block.dt);
            bytes.put_u16(0);
            bytes.put_i32(*c0);
            c.iter().for_each(|&coefficient| bytes.put_f32(coefficient));
            codes.ramp_type.polynomial
        }
        Shape::Direct(values) => {
            bytes.put_u16(block.dt);
            values.iter().for_each(|value| bytes.put_u16(value.0));
            bytes.resize(bytes.len().next_multiple_of(4), 0);
            codes.ramp_type.direct
        }
    };
    bytes
}

/// A module's flag word, read with the site's codes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub word: u16,
    /// `ramp_data` and no `ramp_error`.
    pub ramp_loaded: bool,
    pub ramp_error: bool,
    pub playing: bool,
    pub armed: bool,
    pub triggered: bool,
    pub mode: Mode,
    pub fixed_dac: bool,
    pub reset: bool,
    pub adc_auto: bool,
}

impl Flags {
    fn decode(word: u16, codes: &Codes) -> Self {
        let (flag, has) = (codes.flag, |mask: u16| word & mask != 0);
        Self {
            word,
            ramp_loaded: has(flag.ramp_data) && !has(flag.ramp_error),
            ramp_error: has(flag.ramp_error),
            playing: has(flag.ramp_active),
            armed: has(flag.trigger_enable),
            triggered: has(flag.triggered),
            mode: match (has(flag.ramp_single), has(flag.ramp_periodic)) {
                (true, _) => Mode::Once,
                (_, true) => Mode::Periodic,
                _ => Mode::Each,
            },
            fixed_dac: has(flag.fixed_dac),
            reset: has(flag.reset),
            adc_auto: has(flag.adc_auto),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub flags: Flags,
    pub dac: U14Q2,
    pub supply: u16,
    pub faults: u16,
    pub quality: u16,
}

impl Status {
    pub const AUX_ON: u16 = 1 << 9;
    pub const BREAKER_ON: u16 = 1 << 11;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Ack,
    Pong,
    Status(Status),
    /// Nothing where the module could not read the ADC.
    Adc(Option<U14Q2>),
    Ramp(Flags),
}

impl Reply {
    pub fn decode(packet: &Packet, codes: &Codes) -> Result<Self, Malformed> {
        if packet.channel != codes.channel.udp {
            return Err(Malformed::Channel(packet.channel));
        }
        let reply = match packet.command {
            code if code == codes.reply.ack => Some(Self::Ack),
            code if code == codes.reply.pong => (packet.data == PONG).then_some(Self::Pong),
            code if code == codes.reply.status => {
                packet.words().map(|[flags, dac, _offset, supply, faults, quality]| {
                    Self::Status(Status {
                        flags: Flags::decode(flags, codes),
                        dac: U14Q2(dac),
                        supply,
                        faults,
                        quality,
                    })
                })
            }
            code if code == codes.reply.dac_adc => {
                let valid = packet.kdata & codes.dac_adc.adc_read_error == 0;
                packet.words().map(|[_dac, adc]| Self::Adc(valid.then_some(U14Q2(adc))))
            }
            code if code == codes.reply.ramp => packet.words().map(|[flags]| Self::Ramp(Flags::decode(flags, codes))),
            code => return Err(Malformed::Code(code)),
        };
        reply.ok_or(Malformed::Data(packet.command))
    }
}
