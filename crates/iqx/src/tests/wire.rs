//! Etherbone packets, against bytes that the encoder of LiteX 2024.12 gave for the same requests.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::wire::etherbone::{Block, Malformed, Packet};

pub fn bytes(hex: &str) -> Vec<u8> {
    hex.split_whitespace().flat_map(|word| u32::from_str_radix(word, 16).unwrap().to_be_bytes()).collect()
}

fn block(address: u32, words: &[u32]) -> Option<Block> {
    Some(Block { address, words: words.to_vec() })
}

#[test]
fn packets_are_those_of_litex_but_for_the_end_of_cycle_flag() {
    for (litex, writes, reads) in [
        ("4e6f1044 00000000 000f0001 00000004 00009008", None, block(4, &[0x9008])),
        ("4e6f1044 00000000 000f0100 00009000 00004000", block(0x9000, &[0x4000]), None),
        (
            "4e6f1044 00000000 000f0101 00009004 0000c011 00000008 00009008",
            block(0x9004, &[0xC011]),
            block(8, &[0x9008]),
        ),
    ] {
        let (mut expected, packet) = (bytes(litex), Packet { writes, reads });
        assert_eq!(Packet::decode(&expected).as_ref(), Ok(&packet));
        // GSI's place for the flag, which LiteX leaves unused.
        expected[8] = 0x08;
        assert_eq!(packet.encode(), expected);
    }
}

#[test]
fn an_answer_is_read_with_the_flags_of_litex_and_with_any_padding() {
    for answer in [
        "4e6f1444 00000000 100f0200 0000000c 000000ff 00000080",
        "4e6f1044 080f0200 0000000c 000000ff 00000080",
        "4e6f1444 00000000 00000000 00000000 080f0200 0000000c 000000ff 00000080 00000000",
    ] {
        assert_eq!(Packet::decode(&bytes(answer)), Ok(Packet { writes: block(12, &[0xFF, 0x80]), reads: None }));
    }
}

#[test]
fn a_cut_overlong_or_foreign_packet_is_refused() {
    let good = bytes("4e6f1044 00000000 080f0100 00000004 00000080");
    assert!((0..good.len()).all(|length| Packet::decode(&good[..length]).is_err()));
    assert_eq!(Packet::decode(&[&good[..], &[1]].concat()), Err(Malformed::Length));
    for header in ["4e6e1044", "4e6f2044", "4e6f1088", "4e6f1144"] {
        assert_eq!(Packet::decode(&[&bytes(header), &good[4..]].concat()), Err(Malformed::Header));
    }
}

#[test]
fn no_damage_makes_a_decoder_panic() {
    let packet = bytes("4e6f1044 00000000 080f0101 00009004 0000c011 00000008 00009008");
    let seeds = vec![packet, super::restart::VERSION_1.into(), super::rig::SOURCE.into()];
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(43), failure_persistence: None, ..Default::default() };
    proptest!(config, |(mut data in prop::sample::select(seeds), damage in any::<[(prop::sample::Index, u8); 2]>())| {
        damage.into_iter().for_each(|(place, byte)| *place.get_mut(&mut data) = byte);
        crate::fuzz(&data);
    });
}
