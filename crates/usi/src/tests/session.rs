use super::*;
use crate::session::{Action, Fault, Outcome, Session, WriteError};
use crate::wire::Checksum;

fn ask() -> Action {
    Action::Send(ASK.into())
}

fn written() -> Session {
    let (mut session, first) = Session::write(Checksum::Xor, &table(WATER_TEXT));
    assert_eq!((first, session.sent()), (Action::Send(WATER_WRITE.into()), None));
    session
}

fn verdict(mut session: Session, reply: &[u8]) -> Result<(), WriteError> {
    let Some(Action::Finish(found)) = session.received(reply) else { panic!("the session goes on") };
    Outcome { table: found, write_refused: session.write_refused() }.verify(&table(WATER_TEXT))
}

#[test]
fn a_reply_is_found_after_noise_and_in_any_pieces() {
    let stream = [b"rest of a reply36\x03\x06", ASK, b"\x0200E911", WATER_REPLY].concat();
    for size in 1..=stream.len() {
        let (mut session, first) = Session::read(Checksum::Xor);
        let actions: Vec<_> = stream.chunks(size).filter_map(|piece| session.received(piece)).collect();
        assert_eq!((first, actions), (ask(), vec![Action::Finish(Ok(table(WATER_TEXT)))]));
    }
}

#[test]
fn a_wrong_checksum_names_the_algorithm_that_would_match() {
    for (used, reply, matching) in [
        (Checksum::Xor, WATER_REPLY_SUM, "\"sum\""),
        (Checksum::Sum, WATER_REPLY, "\"xor\""),
        (Checksum::Xor, b"\x0200E9110000000077\x03", "neither xor nor sum"),
    ] {
        let Some(Action::Finish(Err(fault))) = Session::read(used).0.received(reply) else { panic!("no fault") };
        assert!(fault.to_string().contains(&format!("{matching} would match")), "{fault}");
    }
}

#[test]
fn ack_and_silence_both_lead_to_reading_back() {
    let (mut acked, mut silent) = (written(), written());
    assert_eq!((acked.received(b"\x06"), silent.silence()), (Some(ask()), ask()));
    assert_eq!(verdict(acked, WATER_REPLY), Ok(()));
    assert_eq!(verdict(silent, DOOR_REPLY), Err(WriteError::NotTaken(1)));
}

#[test]
fn nak_fails_the_write_whenever_it_comes() {
    let (mut early, _) = Session::write(Checksum::Xor, &table(WATER_TEXT));
    assert_eq!((early.received(b"\x15"), early.sent()), (None, Some(ask())));
    let (mut timely, mut late) = (written(), written());
    assert_eq!(timely.received(b"\x15"), Some(ask()));
    assert_eq!((late.silence(), late.received(b"\x15")), (ask(), None));
    for session in [early, timely, late] {
        assert_eq!(verdict(session, WATER_REPLY), Err(WriteError::Refused));
    }
}

#[test]
fn silence_repeats_the_read_back_once_and_the_write_never() {
    let mut session = written();
    assert_eq!([(); 3].map(|()| session.silence()), [ask(), ask(), Action::Finish(Err(Fault::Silent))]);
}

#[test]
fn a_reply_that_stops_has_broken_off() {
    let (mut session, _) = Session::read(Checksum::Xor);
    assert_eq!(session.received(&WATER_REPLY[..20]), None);
    assert_eq!(session.silence(), Action::Finish(Err(Fault::BrokeOff(20))));
}

#[test]
fn a_line_that_never_stops_ends_the_read() {
    for start in [&b""[..], b"\x02"] {
        let (mut session, _) = Session::read(Checksum::Xor);
        session.received(start);
        assert_eq!((0..200).find_map(|_| session.received(&[b'x'; 65_536])), Some(Action::Finish(Err(Fault::Endless))));
    }
}
