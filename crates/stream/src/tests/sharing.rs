//! The session's rules, with no socket and no clock.

use std::time::{Duration, Instant};

use super::{Memory, compile};
use crate::session::{Action, Job, Limits, Purpose, Session};

const FILE: &str = r#"
    Terminator = LF;
    get { out "\$1?"; in "%d"; }
    slow { out "a"; wait 6000; out "b"; }
    idle { wait 50; out "late"; }
    only { in "%d"; }
    hear { in "V %d"; }
    pair { in "BEGIN"; in "%d"; }
    poll { out "P?"; in "P %d"; }
    beat { out "beat"; }
    bare { InTerminator = ""; out "?"; in "%d"; }
    fixed { InTerminator = ""; MaxInput = 2; out "?"; in "%d"; in "%*d"; }
    long { InTerminator = CR LF; out "?"; in "%d"; }
    start { out "set"; @init { out "\$1?"; in "%d"; } @replytimeout { out "never"; } }
    call { connect 700; out "x"; disconnect; }
    guarded {
        out "?"; in "%d";
        @mismatch { out "mismatch"; } @readtimeout { out "read"; } @writetimeout { out "write"; }
        @replytimeout { out "reply"; in "x"; out "no further"; }
    }
    reparse { out "?"; in "%d"; @mismatch { in "ERR %d"; out "clear"; } }
"#;

struct Table {
    session: Session<Memory>,
    now: Instant,
    jammed: bool,
}

impl Table {
    fn new() -> Self {
        Self { session: Session::new(Limits { max_line: 16, late_reply: None }), now: Instant::now(), jammed: false }
    }

    fn submit(&mut self, id: u64, purpose: Purpose, call: &str) -> &mut Self {
        self.session.submit(Job { id, purpose, protocol: compile(FILE, call), client: Memory::default() }, self.now);
        self
    }

    fn ask(&mut self, id: u64, call: &str) -> &mut Self {
        self.submit(id, Purpose::Request, call)
    }

    fn hear(&mut self, bytes: &str) -> &mut Self {
        self.session.received(bytes.as_bytes(), self.now);
        self
    }

    fn after(&mut self, milliseconds: u64) -> &mut Self {
        self.now += Duration::from_millis(milliseconds);
        self
    }

    /// `>text` is a write, `1=5` a value for job 1, `1 CALC` its alarm and `1` its plain success.
    #[track_caller]
    fn expect(&mut self, expected: &[&str]) -> &mut Self {
        let mut seen = Vec::new();
        while let Some(action) = self.session.poll(self.now) {
            seen.push(match action {
                Action::Write { bytes, .. } => {
                    self.session.written(!std::mem::take(&mut self.jammed));
                    format!(">{}", bytes.trim_ascii_end().escape_ascii())
                }
                Action::Finished { id, update, failure, .. } => {
                    let value = update.value.map(|value| format!("={}", value.as_i64().unwrap()));
                    let alarm = failure.map(|failure| format!(" {}", failure.status().name()));
                    format!("{id}{}{}", value.unwrap_or_default(), alarm.unwrap_or_default())
                }
                other => format!("{other:?}"),
            });
        }
        assert_eq!(seen, expected);
        assert!(self.session.deadline().is_none_or(|deadline| deadline > self.now), "the driver would spin");
        self
    }
}

#[test]
fn protocols_get_the_line_in_turn_and_keep_it_to_their_end() {
    let mut table = Table::new();
    table.ask(1, "get(A)").ask(2, "get(B)").expect(&[">A?"]).ask(3, "get(C)");
    table.hear("1\n").expect(&["1=1", ">B?"]).hear("2").expect(&[]).hear("\n").expect(&["2=2", ">C?"]);
}

#[test]
fn a_wait_before_the_first_out_holds_up_nobody() {
    Table::new().ask(1, "idle").ask(2, "beat").expect(&[">beat", "2"]).after(50).expect(&[">late", "1"]);
}

#[test]
fn a_request_that_cannot_get_the_line_times_out_and_is_never_sent() {
    let mut table = Table::new();
    table.ask(1, "slow").ask(2, "beat").expect(&[">a"]).after(4999).expect(&[]);
    table.after(1).expect(&["2 TIMEOUT"]).after(1000).expect(&[">b", "1"]);
}

#[test]
fn each_failure_has_its_handler_and_keeps_its_alarm() {
    Table::new().ask(1, "guarded").expect(&[">?"]).hear("x\n").expect(&[">mismatch", "1 CALC"]);
    Table::new().ask(1, "guarded").expect(&[">?"]).hear("12").expect(&[]).after(100).expect(&[">read", "1 READ"]);
    Table { jammed: true, ..Table::new() }.ask(1, "guarded").expect(&[">?", ">write", "1 WRITE"]);
}

#[test]
fn a_failure_in_a_handler_calls_no_other_and_leaves_the_first_alarm() {
    Table::new().ask(1, "guarded").expect(&[">?"]).after(1000).expect(&[">reply"]).hear("y\n").expect(&["1 TIMEOUT"]);
}

#[test]
fn a_mismatch_handler_that_starts_with_in_reads_the_same_input() {
    let mut table = Table::new();
    table.ask(1, "reparse").ask(2, "beat").expect(&[">?"]);
    table.hear("ERR 6\n").expect(&[">clear", "1=6 CALC", ">beat", "2"]);
}

#[test]
fn a_late_reply_never_lands_in_the_next_record() {
    let mut table = Table::new();
    table.ask(1, "get(A)").ask(2, "get(B)").expect(&[">A?"]).after(1000).expect(&["1 TIMEOUT"]);
    table.after(950).hear("11").expect(&[]).after(90).hear("1\n").expect(&[]);
    table.after(100).expect(&[">B?"]).hear("2\n").expect(&["2=2"]);
}

#[test]
fn a_reply_behind_a_stray_line_never_lands_in_the_next_record() {
    let mut table = Table::new();
    table.ask(1, "get(A)").ask(2, "get(B)").expect(&[">A?"]).hear("hello\n").expect(&["1 CALC"]);
    table.after(50).hear("1\n").expect(&[]).after(100).expect(&[">B?"]).hear("2\n").expect(&["2=2"]);
}

#[test]
fn a_device_that_never_pauses_cannot_prolong_the_rest_for_ever() {
    let mut table = Table::new();
    table.ask(1, "get(A)").ask(2, "beat").expect(&[">A?"]).after(1000).expect(&["1 TIMEOUT"]);
    for _ in 0..39 {
        table.after(50).hear("noise").expect(&[]);
    }
    table.after(50).hear("noise").expect(&[">beat", "2"]);
}

#[test]
fn out_drops_unread_input_and_a_lone_in_takes_it() {
    let mut table = Table::new();
    table.hear("9\n").ask(1, "get(A)").expect(&[">A?"]).hear("1\n2\n").expect(&["1=1"]);
    table.ask(2, "only").expect(&["2=2"]);
}

#[test]
fn a_message_ends_at_its_terminator_its_length_or_a_pause() {
    Table::new().ask(1, "long").expect(&[">?"]).hear("12\r").expect(&[]).after(99).hear("\n").expect(&["1=12"]);
    Table::new().ask(1, "bare").expect(&[">?"]).hear("12").after(99).expect(&[]).after(1).expect(&["1=12"]);
    Table::new().ask(1, "fixed").expect(&[">?"]).hear("1234").expect(&["1=12"]);
    Table::new().ask(1, "fixed").expect(&[">?"]).hear("1").expect(&[]).after(100).expect(&["1 READ"]);
}

#[test]
fn closing_ends_a_message_only_where_there_is_no_terminator() {
    for (call, expected) in [("bare", &["1=12"][..]), ("long", &[])] {
        let mut table = Table::new();
        table.ask(1, call).expect(&[">?"]).hear("12").session.hung_up();
        table.expect(expected);
    }
}

#[test]
fn a_line_with_no_end_is_dropped_at_the_limit_and_its_tail_is_no_message() {
    Table::new().ask(1, "only").expect(&[]).hear("0000000000000016\n").expect(&["1=16"]);
    Table::new().ask(1, "only").expect(&[]).hear("00000000000000017\n").expect(&["1 READ"]);
    let mut table = Table::new();
    table.submit(1, Purpose::Listen, "only").ask(2, "only").expect(&[]).hear("00000000000000017").expect(&["2 READ"]);
    table.ask(2, "only").expect(&[]).hear("18\n").expect(&[]).hear("19\n").expect(&["1=19", "2=19"]);
}

#[test]
fn a_listener_sees_all_input_passes_over_the_rest_and_waits_for_ever() {
    let mut table = Table::new();
    table.submit(1, Purpose::Listen, "hear").submit(2, Purpose::Listen, "only").expect(&[]);
    assert_eq!(table.session.deadline(), None);
    table.after(60_000).hear("V 1\njunk\nV 2\nV").expect(&["1=1", "1=2"]).after(100).expect(&[]);
    table.ask(3, "get(A)").expect(&[">A?"]).hear("5\n").expect(&["2=5", "3=5"]);
    table.session.stop_listening(1, table.now);
    table.hear("V 3\n").expect(&[]);
}

#[test]
fn a_listeners_later_input_is_judged_as_usual() {
    let mut table = Table::new();
    table.submit(1, Purpose::Listen, "pair").hear("7\nBEGIN\n8\nBEGIN\nx\nBEGIN\n").expect(&["1=8", "1 CALC"]);
    table.after(1000).expect(&["1 TIMEOUT"]);
}

#[test]
fn a_listener_frees_the_line_while_it_waits() {
    let mut table = Table::new();
    table.submit(1, Purpose::Listen, "poll").ask(2, "beat").expect(&[">P?", ">beat", "2"]);
    table.hear("P 4\n").expect(&["1=4", ">P?"]);
}

#[test]
fn a_listener_that_reads_nothing_rests_between_rounds() {
    let mut table = Table::new();
    table.submit(1, Purpose::Listen, "beat").expect(&[">beat", "1"]).after(999).expect(&[]);
    table.after(1).expect(&[">beat", "1"]);
}

#[test]
fn inits_run_in_order_without_handlers_and_pini_outwaits_them() {
    let mut table = Table::new();
    table.submit(1, Purpose::Startup, "beat").ask(2, "beat");
    table.submit(3, Purpose::Init, "start(A)").submit(4, Purpose::Init, "start(B)").expect(&[">A?"]);
    table.after(1000).expect(&["3 TIMEOUT"]).after(4000).expect(&["2 TIMEOUT", ">B?"]);
    table.hear("4\n").expect(&["4=4", ">beat", "1"]);
}

#[test]
fn after_disconnect_the_next_use_opens_the_line() {
    let mut table = Table::new();
    table.submit(9, Purpose::Listen, "hear").ask(1, "call").expect(&[">x", "Close", "1"]);
    table.ask(1, "call").expect(&["Open(700ms)", ">x", "Close", "1"]);
    table.ask(2, "beat").expect(&["Open(0ns)", ">beat", "2"]);
}
