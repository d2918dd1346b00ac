use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::wire::{CanId, ErrorKind, Form, Frame, Lines, Message};

fn frame(form: Form, id: u32, data: &[u8]) -> Message {
    Message::Frame(form, Frame::new(CanId::new(id).unwrap(), data).unwrap())
}

fn messages<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> Vec<Message> {
    let (mut lines, mut messages) = (Lines::default(), Vec::new());
    chunks.into_iter().for_each(|chunk| lines.feed(chunk, |_, message| messages.push(message)));
    messages
}

#[test]
fn frames_are_read_in_both_forms_and_either_case() {
    let fans = [0x83, 0xb8, 0x31, 0x32, 0x31, 0xff, 0xff, 0xff];
    assert_eq!(Message::parse(b"RECV 0 304 8 83 b8 31 32 31 ff ff ff \r\n"), frame(Form::Mailbox, 0x304, &fans));
    assert_eq!(Message::parse(b"RECV CANR 304 8 83 B8 31 32 31 FF FF FF"), frame(Form::Canr, 0x304, &fans));
    assert_eq!(Message::parse(b"\0RECV e 1fffffff 0"), frame(Form::Mailbox, 0x1FFF_FFFF, &[]));
    assert_eq!(Message::parse(b"RECV 0 304 0 83 b8"), frame(Form::Mailbox, 0x304, &fans[..2]));
}

#[test]
fn a_frame_that_contradicts_itself_is_damaged() {
    let lines = ["0 304 8 83", "0 304 1 1 2", "0 304 9 1 2 3 4 5 6 7 8 9", "0 304 1 100", "0 304 1 +1", "0 20000000 0"];
    for line in lines.into_iter().chain(["CANR", "0 304 1 g", "0 304 1 \u{e9}", "0 304 1 fRECV 0 304 1 2"]) {
        assert_eq!(Message::parse(format!("RECV {line}").as_bytes()), Message::Damaged, "{line}");
    }
}

#[test]
fn other_subsystems_are_ignored() {
    for line in ["", "\r", "DEBUG (12, can.c) RECV 0 304 1 1", "SYST alive", "RECV DAC 1 1 5", "RECV RGRE 22 1 f"] {
        assert_eq!(Message::parse(line.as_bytes()), Message::Chatter, "{line}");
    }
}

#[test]
fn an_acknowledgement_may_lack_its_space() {
    assert_eq!(Message::parse(b"RECV command will be carried out"), Message::Acknowledged);
    assert_eq!(Message::parse(b"RECVcommand will be carried out"), Message::Acknowledged);
}

#[test]
fn errors_of_both_generations_give_number_and_text() {
    let timeout = "CAN communication timeout";
    let cases = [
        ("ERRA 6 Data is out of Range", ErrorKind::Other, 6, "Data is out of Range"),
        (r#"ERRC "SEND 304 0 1 8" --- 210 CAN communication timeout *** "(5000 us)""#, ErrorKind::Bus, 210, timeout),
        (r#"ERRC "SEND 304 0 1 8" 210 CAN communication timeout"#, ErrorKind::Bus, 210, timeout),
        ("ERRM 302 this message already exists", ErrorKind::AlreadySubscribed, 302, "this message already exists"),
        (r#"ERRC 200 Bus Off Mode *** "TEC: 255""#, ErrorKind::BusOff, 200, "Bus Off Mode"),
        ("ERRU no number", ErrorKind::Other, -1, "no number"),
    ];
    for (line, kind, number, summary) in cases {
        let Message::Error(error) = Message::parse(line.as_bytes()) else { panic!("{line}") };
        assert_eq!((error.kind, error.number, error.summary()), (kind, number, summary));
    }
}

#[test]
fn a_line_is_dropped_beyond_256_bytes_and_the_next_one_is_read() {
    assert_eq!(messages([&[b'x'; 256][..], b"\n"]), [Message::Chatter]);
    assert_eq!(messages([&[b'x'; 257][..]]), [Message::TooLong]);
    let chunks = [&[b'x'; 100_000][..], b"RECV 0 1 1 1\nRECV 0 2 1 2\n"];
    assert_eq!(messages(chunks), [Message::TooLong, frame(Form::Mailbox, 2, &[2])]);
}

fn traffic() -> impl Strategy<Value = Vec<u8>> {
    let lines = vec![
        "RECV 0 304 1 7\n",
        "RECV CANR 304 1 7\n",
        "RECV command will be carried out\n",
        "ERRC 200 Bus Off Mode *** \"max. 0.1 s\"\n",
        "ERRC \"SEND 304 0 0 1 1\" 210 timeout\n",
        "ERRM 302 already exists\n",
        "ERRA 6 x\n",
        "SEND 100 0 0 2 1 2\n",
        "SUBS 10 7F7\n",
        "@asyn(CAN 0x304)UINT16 offset=",
        "4",
    ];
    let piece = prop_oneof![
        4 => prop::sample::select(lines).prop_map(|line| line.as_bytes().to_vec()),
        1 => prop::collection::vec(any::<u8>(), 0..60),
    ];
    prop::collection::vec(piece, 0..40).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_input_panics_and_every_request_ends_once(bytes in traffic()) {
        crate::fuzz(&bytes);
    }

    #[test]
    fn it_makes_no_difference_how_the_bytes_are_cut(bytes in traffic(), size in 1..50usize) {
        prop_assert_eq!(messages(bytes.chunks(size)), messages([&bytes[..]]));
    }
}
