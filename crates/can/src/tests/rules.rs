//! The session's rules, with no socket and a clock that the test moves.

use std::time::Duration;

use asynd_port::Alarm;
use tokio::time::Instant;

use crate::session::{Action, Session};
use crate::wire::{CanId, Filter, Frame, Message};

const EXISTS: &str = "ERRM 302 this message already exists";
const ACK: &str = "RECV command will be carried out";
const NOTHING: [&str; 0] = [];

/// Each step returns what the session did, in words.
struct Rig {
    session: Session<&'static str, &'static str>,
    now: Instant,
}

fn id(id: u32) -> CanId {
    CanId::new(id).unwrap()
}

impl Rig {
    fn new(keys: &str) -> Self {
        let now = Instant::now();
        let mut rig = Self { session: Session::new(super::config("127.0.0.1:1", keys), now), now };
        rig.session.opened(now);
        assert_eq!(rig.wait(250), ["up"]);
        rig
    }

    /// Subscribed to 0x10 on a gateway that has confirmed it, 10 s before the next renewal.
    fn subscribed() -> Self {
        let mut rig = Self::new("");
        assert_eq!(rig.subscribe(&[0x10]), ["SUBS 10 7FF"]);
        assert_eq!(rig.wait(750), ["SUBS 10 7FF"]);
        assert_eq!(rig.hear(EXISTS), NOTHING);
        rig
    }

    fn step(&mut self) -> Vec<String> {
        self.session.tick(self.now);
        let words = |action: Action<&str, &str>| match action {
            Action::Send(command) => Some(command.to_string()),
            Action::Frame(frame, requests) => Some(format!("{} to [{}]", frame.id, requests.join(" "))),
            Action::Written(name) => Some(format!("{name} done")),
            Action::Fail(name, alarm) => Some(format!("{name} {}", alarm.status.name())),
            Action::FailLate(name, alarm) => Some(format!("{name} late {}", alarm.status.name())),
            Action::Stale(_, alarm) => Some(format!("stale {}", alarm.status.name())),
            Action::Up => Some("up".into()),
            Action::Down(alarm) => Some(format!("down {}", alarm.status.name())),
            _ => None,
        };
        std::iter::from_fn(|| self.session.next_action()).filter_map(words).collect()
    }

    /// Wakes the session only when it asks to be woken.
    fn wait(&mut self, millis: u64) -> Vec<String> {
        let (end, mut done) = (self.now + Duration::from_millis(millis), Vec::new());
        while let Some(deadline) = self.session.deadline().filter(|deadline| *deadline <= end) {
            assert!(deadline > self.now, "the session would spin");
            self.now = deadline;
            done.extend(self.step());
        }
        self.now = end;
        done
    }

    fn hear(&mut self, line: &str) -> Vec<String> {
        self.session.receive(Message::parse(line.as_bytes()), self.now);
        self.step()
    }

    fn read(&mut self, name: &'static str, number: u32) -> Vec<String> {
        self.session.read(id(number), 8, None, name);
        self.step()
    }

    fn write(&mut self, name: &'static str, byte: u8) -> Vec<String> {
        self.session.write(Frame::new(id(0x84), &[byte]).unwrap(), None, name, name);
        self.step()
    }

    fn subscribe(&mut self, ids: &[u32]) -> Vec<String> {
        let filters: Vec<_> = ids.iter().map(|&number| Filter::new(id(number), 0x7FF).unwrap()).collect();
        self.session.subscribe(&filters);
        self.step()
    }
}

#[test]
fn records_of_one_id_share_a_request_whether_it_waits_or_is_under_way() {
    let mut rig = Rig::new("");
    assert_eq!(rig.read("a", 0x304), ["SEND 304 0 1 8"]);
    assert_eq!([rig.read("b", 0x304), rig.read("c", 0x305), rig.read("d", 0x305)].concat(), NOTHING);
    assert_eq!(rig.hear("RECV 0 304 1 1"), ["0x304 to [a b]", "SEND 305 0 1 8"]);
    assert_eq!(rig.hear("RECV 0 305 1 1"), ["0x305 to [c d]"]);
}

#[test]
fn a_late_reply_never_lands_in_the_next_record() {
    let mut rig = Rig::new("");
    rig.read("a", 0x304);
    rig.read("b", 0x305);
    assert_eq!(rig.wait(500), ["a TIMEOUT", "SEND 305 0 1 8"]);
    assert_eq!(rig.hear("RECV 0 304 1 1"), ["0x304 to []"]);
    assert_eq!(rig.hear(r#"ERRC "SEND 304 0 1 8" --- 210 CAN communication timeout"#), NOTHING);
    assert_eq!(rig.hear("RECV 0 305 1 2"), ["0x305 to [b]"]);
}

#[test]
fn the_second_print_of_a_frame_does_not_answer_the_next_request() {
    let mut rig = Rig::new("");
    rig.read("a", 0x304);
    assert_eq!(rig.hear("RECV 0 304 1 1"), ["0x304 to [a]"]);
    rig.read("a", 0x304);
    assert_eq!([rig.hear("DEBUG x"), rig.hear("RECV CANR 304 1 1")].concat(), NOTHING);
}

#[test]
fn equal_frames_in_the_same_form_are_two_frames() {
    let (mailbox, canr) = ("RECV 2 10 1 1", "RECV CANR 10 1 1");
    for lines in [&[mailbox, mailbox][..], &[canr, canr], &[mailbox, canr, mailbox, canr], &[mailbox, canr, canr]] {
        let mut rig = Rig::new("");
        assert_eq!(lines.iter().flat_map(|line| rig.hear(line)).count(), 2, "{lines:?}");
    }
}

#[test]
fn writes_go_ahead_of_waiting_reads_and_a_read_after_a_write_sees_it() {
    let mut rig = Rig::new("");
    rig.read("a", 0x304);
    assert_eq!([rig.read("b", 0x305), rig.write("w", 1), rig.read("c", 0x304)].concat(), NOTHING);
    assert_eq!(rig.hear("RECV 0 304 1 1"), ["0x304 to [a]", "SEND 84 0 0 1 1"]);
    assert_eq!(rig.hear(ACK), ["w done", "SEND 305 0 1 8"]);
    assert_eq!(rig.hear("RECV 0 305 1 1"), ["0x305 to [b]", "SEND 304 0 1 8"]);
}

#[test]
fn a_stream_of_writes_does_not_starve_reads() {
    let mut rig = Rig::new("");
    (0..40).for_each(|_| drop(rig.write("w", 1)));
    rig.read("a", 0x304);
    assert_eq!((0..40).position(|_| rig.hear(ACK).contains(&"SEND 304 0 1 8".into())), Some(15));
}

#[test]
fn a_write_succeeds_when_the_window_passes_and_the_window_starts_after_the_last_bit() {
    // 16 characters take 16.7 ms at 9600 baud.
    for (keys, millis) in [("", 29), ("serial = { baud = 9600 }", 46)] {
        let mut rig = Rig::new(keys);
        rig.write("w", 1);
        assert_eq!(rig.wait(millis), NOTHING);
        assert_eq!(rig.wait(1), ["w done"]);
    }
}

#[test]
fn with_require_ack_silence_fails_a_write() {
    let mut rig = Rig::new("require_ack = true");
    rig.write("w", 1);
    assert_eq!(rig.wait(499), NOTHING);
    assert_eq!(rig.wait(1), ["w TIMEOUT"]);
}

#[test]
fn an_error_that_has_begun_holds_the_window_open() {
    let mut rig = Rig::new("");
    rig.write("w", 1);
    rig.session.error_begins();
    assert_eq!(rig.wait(100), NOTHING);
    assert_eq!(rig.hear("ERRA 6 Data is out of Range"), ["w WRITE"]);
}

#[test]
fn a_damaged_line_in_the_window_is_no_success() {
    let mut rig = Rig::new("");
    rig.write("w", 1);
    rig.hear("E\u{1}RA 6 Data is out of Range");
    assert_eq!(rig.wait(30), ["w WRITE"]);
}

#[test]
fn an_error_after_the_window_goes_to_the_write_that_it_quotes() {
    let mut rig = Rig::new("");
    rig.write("v", 0xAB);
    rig.write("w", 3);
    assert_eq!(rig.wait(30), ["v done", "SEND 84 0 0 1 3"]);
    assert_eq!(rig.hear(r#"ERRC "SEND 84 0 0 1 ab" 210 CAN communication timeout"#), ["v late WRITE"]);
    assert_eq!(rig.wait(30), ["w done"]);
}

#[test]
fn a_late_acknowledgement_does_not_hide_the_error_of_the_next_write() {
    let mut rig = Rig::new("");
    rig.write("v", 1);
    rig.write("w", 3);
    rig.wait(30);
    assert_eq!(rig.hear(ACK), NOTHING);
    assert_eq!(rig.hear("ERRA 6 Data is out of Range"), ["w WRITE"]);
}

#[test]
fn a_late_acknowledgement_does_not_vouch_for_the_same_record_s_next_write() {
    for keys in ["", "require_ack = true"] {
        let mut rig = Rig::new(keys);
        rig.write("w", 1);
        rig.wait(500);
        rig.write("w", 3);
        assert_eq!(rig.hear(ACK), NOTHING);
        assert_eq!(rig.hear("ERRA 6 Data is out of Range"), ["w WRITE"]);
    }
}

#[test]
fn one_lost_acknowledgement_fails_two_writes_at_most() {
    let mut rig = Rig::new("require_ack = true");
    rig.write("u", 1);
    assert_eq!(rig.wait(500), ["u TIMEOUT"]);
    rig.write("v", 1);
    assert_eq!([rig.hear(ACK), rig.wait(500)].concat(), ["v TIMEOUT"]);
    rig.write("w", 1);
    assert_eq!(rig.hear(ACK), ["w done"]);
}

#[test]
fn a_late_already_exists_fails_no_other_command() {
    let mut rig = Rig::new("");
    rig.write("w", 1);
    assert_eq!(rig.hear(EXISTS), NOTHING);
    assert_eq!(rig.wait(30), ["w done"]);
}

#[test]
fn after_bus_off_writes_are_refused_until_the_bus_shows_life() {
    let mut rig = Rig::subscribed();
    rig.write("v", 1);
    rig.write("w", 3);
    assert_eq!(rig.hear("ERRC 200 Bus Off Mode"), ["v WRITE", "w WRITE", "stale COMM"]);
    rig.wait(5000);
    assert_eq!(rig.write("w", 3), ["w WRITE"]);
    rig.hear("RECV 2 10 1 1");
    assert_eq!(rig.write("w", 3), ["SEND 84 0 0 1 3"]);
}

#[test]
fn an_error_passive_gateway_must_answer_a_request_before_it_gets_writes() {
    let mut rig = Rig::subscribed();
    rig.hear("ERRC 202 Error Passive Mode");
    rig.hear("RECV 2 10 1 1");
    assert_eq!(rig.write("w", 3), ["w WRITE"]);
    rig.read("a", 0x304);
    rig.hear("RECV 0 304 1 1");
    assert_eq!(rig.write("w", 3), ["SEND 84 0 0 1 3"]);
}

#[test]
fn on_a_quiet_bus_the_refusal_lasts_as_long_as_the_gateway_says() {
    for (detail, millis) in
        [("", 59_999), (r#" *** "ignoring TX calls for max. 2.0 s, no further notification""#, 2999)]
    {
        let mut rig = Rig::new("");
        rig.hear(&format!("ERRC 200 Bus Off Mode{detail}"));
        rig.wait(millis);
        assert_eq!(rig.write("w", 3), ["w WRITE"]);
        rig.wait(1);
        assert_eq!(rig.write("w", 3), ["SEND 84 0 0 1 3"]);
    }
}

#[test]
fn a_reboot_alarms_the_subscribed_records_and_leaves_the_port_up() {
    let mut rig = Rig::subscribed();
    assert_eq!(rig.wait(10_000), ["SUBS 10 7FF"]);
    assert_eq!(rig.wait(500), ["stale TIMEOUT", "SUBS 10 7FF"]);
    assert_eq!([rig.hear(EXISTS), rig.wait(9000)].concat(), NOTHING);
}

#[test]
fn a_gateway_that_stops_confirming_is_down_and_takes_no_write() {
    let mut rig = Rig::subscribed();
    assert_eq!(rig.wait(11_000), ["SUBS 10 7FF", "stale TIMEOUT", "SUBS 10 7FF", "down TIMEOUT"]);
    assert_eq!(rig.write("w", 1), ["w TIMEOUT"]);
    assert_eq!(rig.wait(1000), ["SUBS 10 7FF"]);
    assert_eq!(rig.hear(EXISTS), ["up", "SUBS 10 7FF"]);
}

#[test]
fn a_gateway_that_never_confirms_is_not_doubted() {
    let mut rig = Rig::new("");
    rig.subscribe(&[0x10]);
    assert_eq!(rig.wait(30_000), ["SUBS 10 7FF"; 3]);
}

#[test]
fn a_refused_subscription_alarms_its_records_and_is_tried_again() {
    let mut rig = Rig::new("");
    rig.subscribe(&[0x10]);
    assert_eq!(rig.hear("ERRM 300 all mailboxes already in use"), ["stale READ"]);
    assert_eq!(rig.wait(750), ["SUBS 10 7FF"]);
}

#[test]
fn a_mailbox_is_freed_before_the_next_one_is_taken() {
    let mut rig = Rig::subscribed();
    assert_eq!(rig.subscribe(&[0x11]), ["USUB 10 7FF"]);
    assert_eq!(rig.wait(30), ["SUBS 11 7FF"]);
}

#[test]
fn a_fourteenth_subscription_at_run_time_alarms_and_is_not_sent() {
    let mut rig = Rig::new("");
    assert_eq!(rig.subscribe(&Vec::from_iter(1..=14)), ["stale READ", "SUBS 1 7FF"]);
    assert_eq!(rig.wait(700).len(), 12);
}

#[test]
fn no_command_outlives_its_connection() {
    let mut rig = Rig::new("");
    rig.write("v", 1);
    rig.write("w", 3);
    rig.read("a", 0x304);
    rig.session.closed(Alarm::comm("closed"), rig.now);
    assert_eq!(rig.step(), ["down COMM", "v COMM", "w COMM", "a COMM"]);
    rig.session.opened(rig.now);
    assert_eq!(rig.write("w", 3), ["w COMM"]);
    assert_eq!(rig.wait(60_000), ["up"]);
}

#[test]
fn a_terminal_server_that_turns_every_connection_away_never_counts_as_up() {
    let mut rig = Rig::new("");
    for _ in 0..20 {
        rig.session.closed(Alarm::comm("closed"), rig.now);
        assert_eq!(rig.step(), ["down COMM"]);
        rig.session.opened(rig.now);
        assert_eq!([rig.hear("Port already in use"), rig.wait(200)].concat(), NOTHING);
    }
}
