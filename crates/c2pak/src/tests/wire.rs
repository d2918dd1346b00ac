use super::*;
use crate::codes::Codes;
use crate::ramp::{Block, Shape};
use crate::sim::{Options, Rack};
use crate::units::U14Q2;
use crate::wire::{Control, Malformed, Mode, Packet, Reply, Request, Settings, ramp_parts};

fn decode(text: &str) -> Result<Reply, Malformed> {
    Reply::decode(&Packet::decode(&hex(text))?, &Codes::simulator())
}

#[test]
fn requests_have_the_published_layout() {
    let settings = Settings {
        set: 0x20,
        clear: 0x40,
        adc_averaging: 4,
        adc_interval: 100_000,
        standby: U14Q2(0x840),
        slew_per_millisecond: 147,
    };
    let cases = [
        (None, Request::Ping, "03000000 00070100 FCF8FEFF"),
        (None, Request::ResetModule(module(5).unwrap()), "03000000 00070205 FCF8FDFA"),
        (None, Request::ResetRouter, "03000000 00070300 FCF8FCFF"),
        (module(2), Request::Configure(settings), "02020010 00070400 F59F7D9C 00200040 00040000 000186A0 08400093"),
        (module(2), Request::Status, "02020000 00070500 FDFAFAFF"),
        (module(2), Request::Control(Control::BreakerOn), "02020000 00070609 FDFAF9F6"),
        (module(2), Request::SetDac(U14Q2(0x7FFC)), "02020004 00070709 8206F8F2 7FFC0000"),
        (module(2), Request::ReadAdc { trigger: true }, "02020004 00070706 FDFAF8FD 00000000"),
        (module(2), Request::ReadAdc { trigger: false }, "02020004 00070704 FDFAF8FF 00000000"),
        (module(2), Request::Trigger, "02020000 00070900 FDFAF6FF"),
    ];
    for (to, request, bytes) in cases {
        assert_eq!(request.encode(to, 7, &Codes::simulator()), hex(bytes), "{request:?}");
    }
}

#[test]
fn each_control_line_has_the_pattern_of_the_cards_logic_table() {
    use Control::*;
    let lines = [AuxOn, AuxOff, BreakerOn, BreakerOff, ResetFaults, Release, Standby];
    let patterns = lines.map(|line| Request::Control(line).encode(module(0), 1, &Codes::simulator())[7]);
    assert_eq!(patterns, [0b1010, 0b0110, 0b1001, 0b0101, 0b1100, 0b0011, 0b0000]);
}

#[test]
fn ramp_blocks_have_the_published_layout_and_are_never_split() {
    let blocks = [
        Block { start: 0, points: 2, dt: 0x100, shape: Shape::Constant(U14Q2(0x840)) },
        Block { start: 0x200, points: 2, dt: 5, shape: Shape::Direct(vec![U14Q2(4), U14Q2(8)]) },
        Block { start: 0x20A, points: 3, dt: 10, shape: Shape::Polynomial { c0: 16, c: [1.0, -2.0, 0.5] } },
    ];
    let codes = Codes { max_data_size: 28, ..Codes::simulator() };
    let parts = ramp_parts(&blocks, Mode::Periodic, &codes).into_iter();
    let sent: Vec<_> = parts.map(|part| Request::Ramp(part).encode(module(1), 7, &codes)).collect();
    let without_checksum: Vec<_> = sent.iter().map(|bytes| [&bytes[..8], &bytes[12..]].concat()).collect();
    let expected = [
        "02010014 00070803  01090002 01000840  03000002 00050004 00080000",
        "0201001C 00070802  02000003 0000020A 000A0000 00000010 3F800000 C0000000 3F000000",
    ];
    assert_eq!(without_checksum, expected.map(hex));
}

#[test]
fn replies_are_read_from_the_published_layout() {
    assert_eq!(decode("01000004 00078100 AEB730BC 504F4E47"), Ok(Reply::Pong));
    assert_eq!(decode("01020004 00078700 ECCE2E83 12345678"), Ok(Reply::Adc(Some(U14Q2(0x5678)))));
    assert_eq!(decode("01020004 00078701 ECCE2E82 12345678"), Ok(Reply::Adc(None)));
    let Ok(Reply::Status(status)) = decode("0102000C 00008500 3E7CA7A3 00A11234 0000CF00 C0200064") else { panic!() };
    assert_eq!((status.dac, status.supply, status.faults, status.quality), (U14Q2(0x1234), 0xCF00, 0xC020, 100));
    assert!(status.flags.ramp_loaded && status.flags.armed && status.flags.playing && !status.flags.reset);
}

#[test]
fn a_length_of_two_is_taken_with_and_without_padding() {
    for text in ["01020002 000788FE FEFB7703 00010000", "01020002 000788FE FEFB7703 0001"] {
        assert!(matches!(decode(text), Ok(Reply::Ramp(flags)) if flags.ramp_loaded));
    }
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let good = hex("0102000C 00008500 3E7CA7A3 00A11234 0000CF00 C0200064");
    for bit in 0..good.len() * 8 {
        let mut bad = good.clone();
        bad[bit / 8] ^= 1 << (bit % 8);
        assert!(Packet::decode(&bad).is_err() && Packet::decode(&good[..bit / 8]).is_err());
    }
}

#[test]
fn the_simulator_acknowledges_and_then_answers() {
    let now = std::time::Instant::now();
    let mut rack = Rack::new(Codes::simulator(), &Options::default(), now);
    rack.receive(&hex("03000000 00070100 FCF8FEFF"), now);
    assert_eq!(rack.outbox, ["01000000 00078000 FEF87FFF", "01000004 00078100 AEB730BC 504F4E47"].map(hex));
}
