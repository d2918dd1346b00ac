use std::fs;

use asynd_port::{BoxFuture, Pvs, Reading, Record, Severity, Update, Value};
use tokio::time::timeout;

use super::*;
use crate::cli::{Command, run_into};
use crate::form::Form;
use crate::sim::largest_table;
use crate::wire::Checksum;

const EXAMPLE: &str = include_str!("../../../../db/usi/example.txt");

/// The daemon's records as a client sees them, with causes cut as `AMSG` cuts them.
struct Served<'a>(Option<&'a Bench>);

fn cause(update: &Update) -> Option<String> {
    update.alarm.as_ref().map(|alarm| alarm.cause.chars().take(39).collect())
}

impl Pvs for Served<'_> {
    fn get<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Reading, String>> {
        Box::pin(async move {
            let probe = self.0.ok_or("no daemon")?.probe(name);
            let update = match name {
                "MFU:FAULT" => probe.read().await,
                _ => probe.updates.lock().back().cloned().ok_or("not found")?,
            };
            let severity = update.alarm.as_ref().map_or(Severity::None, |alarm| alarm.severity);
            let cause = cause(&update).unwrap_or_default();
            Ok(Reading { value: update.value.unwrap_or(Value::Int(0)), severity, cause })
        })
    }

    fn put<'a>(&'a self, name: &'a str, value: Value, _: Duration) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async move {
            let bench = self.0.ok_or("no daemon")?;
            let Some(name) = name.strip_suffix(".PROC") else {
                return cause(&bench.probe(name).write(value).await).map_or(Ok(()), Err);
            };
            let probe = bench.probe(name);
            probe.initialize(probe.read().await);
            Ok(())
        })
    }
}

#[derive(Parser)]
struct Interlocks {
    #[command(subcommand)]
    command: Command,
}

/// Standard output, or the errors as they are printed. `~` stands for the simulator's folder, `UNIT` for its endpoint.
async fn interlocks(sim: &Sim, bench: Option<&Bench>, line: &str) -> Result<String, String> {
    let word = |word: &str| word.replace('~', sim.folder.path().to_str().unwrap()).replace("UNIT", &sim.endpoint);
    let words = ["interlocks"].into_iter().chain(line.split_whitespace()).map(word);
    let (command, mut out) = (Interlocks::try_parse_from(words).unwrap().command, Vec::new());
    match run_into(command, &Served(bench), &mut out).await {
        Ok(()) => Ok(String::from_utf8(out).unwrap()),
        Err(findings) => Err(findings.iter().map(|finding| format!("{finding}\n")).collect()),
    }
}

/// Writes the file `new` with the backup `old`, straight to the unit or through a daemon.
async fn write(sim: &Sim, bench: Option<&Bench>, flags: &str) -> Result<String, String> {
    let way = if bench.is_some() { "--pv MFU:TEXTS".into() } else { format!("--endpoint UNIT --timeout {PATIENT}") };
    interlocks(sim, bench, &format!("write ~/new --backup ~/old {way} {flags}")).await
}

/// A simulator with `WATER_TEXT` in the file `new`, and perhaps a daemon before it.
async fn site(flags: &str, served: bool) -> (Sim, Option<Bench>) {
    let sim = Sim::on_tcp(flags).await;
    fs::write(sim.path("new"), WATER_TEXT).unwrap();
    let bench = served.then(|| bench(&sim.endpoint, PATIENT));
    (sim, bench)
}

#[tokio::test]
async fn check_and_convert_need_no_unit() {
    let (sim, _) = site("--mute", false).await;
    interlocks(&sim, None, "convert ~/new --to read --checksum sum -o ~/frame").await.unwrap();
    assert_eq!(fs::read(sim.path("frame")).unwrap(), WATER_REPLY_SUM);
    assert!(interlocks(&sim, None, "check ~/frame").await.unwrap().ends_with("frame: read form, 1 text of 1 module\n"));
    let sheet = interlocks(&sim, None, "convert ~/frame --to csv --prefix ICM").await.unwrap();
    assert_eq!(sheet, "\u{feff}usi,module,number,text\n1,1,1,ICM 1100 Kühlwasser\n");
    fs::write(sim.path("sheet"), sheet).unwrap();
    let renamed = interlocks(&sim, None, "convert ~/sheet --strip-prefix --prefix --to text").await.unwrap();
    assert_eq!(renamed, "1101000000\n011100 Kühlwasser\n");
}

#[test]
fn read_and_write_need_exactly_one_way_to_the_unit() {
    for line in ["read", "write f", "read --pv P --endpoint /dev/x", "read --pv P --checksum sum"] {
        assert!(Interlocks::try_parse_from(["interlocks"].into_iter().chain(line.split(' '))).is_err(), "{line}");
    }
}

#[tokio::test]
async fn write_backs_up_shows_differences_and_writes_once() {
    for served in [false, true] {
        let (sim, bench) = site("", served).await;
        fs::write(sim.path("new"), EXAMPLE.replace("Door open", "Tür offen")).unwrap();
        let listed = format!(
            "backup: {}\n- USI 1 module 1 number 2: Door open\n+ USI 1 module 1 number 2: Tür offen\n1 difference\n",
            sim.path("old").display()
        );
        let dry = write(&sim, bench.as_ref(), "--dry-run").await;
        assert_eq!((dry, sim.writes()), (Ok(format!("{listed}dry run; nothing was written\n")), 0));
        assert_eq!(fs::read_to_string(sim.path("old")).unwrap(), EXAMPLE);
        let real = write(&sim, bench.as_ref(), "").await;
        assert_eq!((real, sim.writes()), (Ok(format!("{listed}wrote and verified 9 texts of 2 modules\n")), 1));

        assert!(write(&sim, bench.as_ref(), "").await.unwrap_err().contains("can't be saved"));
        assert_eq!(fs::read_to_string(sim.path("old")).unwrap(), EXAMPLE);
        fs::remove_file(sim.path("old")).unwrap();
        assert!(write(&sim, bench.as_ref(), "").await.unwrap().contains("has this table already"));
        assert_eq!(sim.writes(), 1);

        let way = if served { "--pv MFU" } else { "--endpoint UNIT --timeout 25s" };
        interlocks(&sim, bench.as_ref(), &format!("read {way} -o ~/t.CSV")).await.unwrap();
        assert!(fs::read_to_string(sim.path("t.CSV")).unwrap().contains("\n1,1,2,Tür offen\n"));
    }
}

#[tokio::test]
async fn a_file_with_errors_or_with_nothing_opens_no_connection() {
    let (sim, _) = site("", false).await;
    let (listener, endpoint) = Peer::listen().await;
    for (file, message) in [("1102000000\n01Ω\n", "new:2: error: `Ω`"), ("\n", "holds no interlock texts")] {
        fs::write(sim.path("new"), file).unwrap();
        let errors = interlocks(&sim, None, &format!("write ~/new --backup ~/old --endpoint {endpoint}")).await;
        assert!(errors.as_ref().unwrap_err().contains(message), "{errors:?}");
    }
    assert!(timeout(Duration::ZERO, listener.accept()).await.is_err());
}

#[tokio::test]
async fn a_checksum_that_does_not_match_stops_the_write() {
    for served in [false, true] {
        let (sim, bench) = site("--checksum sum", served).await;
        let errors = write(&sim, bench.as_ref(), "").await.unwrap_err();
        assert!(
            errors.contains("nothing was written") && errors.contains("\"sum\" would match (the reply has"),
            "{errors}"
        );
        assert_eq!(sim.writes(), 0);
        write(&sim, None, "--checksum sum").await.unwrap();
        assert_eq!(sim.writes(), 1);
    }
}

#[tokio::test]
async fn a_write_that_did_not_take_fails_with_the_path_of_the_backup() {
    for (flags, cause) in
        [("--forget", "shows 9 differences"), ("--reply nak", "NAK"), ("--break-write 12", "not verified")]
    {
        for served in [false, true] {
            let (sim, bench) = site(flags, served).await;
            let errors = write(&sim, bench.as_ref(), "").await.unwrap_err();
            assert!(errors.contains(cause) && errors.contains(sim.path("old").to_str().unwrap()), "{errors}");
            assert_eq!((fs::read_to_string(sim.path("old")).unwrap().as_str(), sim.writes()), (EXAMPLE, 0));
        }
    }
}

#[tokio::test]
async fn a_unit_that_does_not_answer_a_write_is_verified_all_the_same() {
    let (sim, _) = site("--reply silence", false).await;
    let output = interlocks(&sim, None, "write ~/new --backup ~/old --endpoint UNIT --timeout 3s").await.unwrap();
    assert!(output.ends_with("wrote and verified 1 text of 1 module\n") && sim.writes() == 1);
}

#[tokio::test]
async fn an_illegal_table_in_the_unit_is_replaced_only_on_request() {
    const ILLEGAL: &[u8] = b"\x0200E9AA00\x03";
    let (sim, _) = site("", false).await;
    let (listener, endpoint) = Peer::listen().await;
    let unit = async {
        let mut first = Peer::accept(&listener).await;
        first.answer(ASK, ILLEGAL).await;
        let mut second = Peer::accept(&listener).await;
        second.answer(ASK, ILLEGAL).await;
        second.answer(WATER_WRITE, b"\x06").await;
        second.answer(ASK, WATER_REPLY).await;
        (first, second)
    };
    let user = async {
        let line = format!("write ~/new --backup ~/old --endpoint {endpoint} --timeout {PATIENT}");
        assert!(interlocks(&sim, None, &line).await.unwrap_err().contains("--replace-illegal"));
        interlocks(&sim, None, &format!("{line} --replace-illegal")).await.unwrap();
    };
    tokio::join!(unit, user);
    assert_eq!(fs::read(sim.path("old")).unwrap(), ILLEGAL);
}

async fn largest_is_written(sim: &Sim, bench: Option<&Bench>) {
    fs::write(sim.path("new"), form::render(&largest_table(), Form::Usb, Checksum::Xor)).unwrap();
    assert!(write(sim, bench, "").await.unwrap().ends_with("wrote and verified 22440 texts of 88 modules\n"));
    assert_eq!(sim.writes(), 1);
}

#[tokio::test]
async fn the_largest_table_is_written_and_verified_over_a_terminal() {
    largest_is_written(&Sim::on_terminal("").await, None).await;
}

#[tokio::test]
async fn the_largest_table_goes_through_the_daemon_while_another_port_on_its_thread_goes_on() {
    let ((sim, served), (_other_sim, other)) = (site("", true).await, site("", true).await);
    let (served, texts) = (served.unwrap(), other.as_ref().unwrap().probe("MFU:TEXTS"));
    let (progress, mut reads_meanwhile) = (served.probe("MFU:PROGRESS"), 0);
    let percent = |update: &Update| update.value.as_ref().and_then(Value::as_i64).unwrap();
    let reading = async {
        loop {
            assert_eq!(texts.read().await, Update::value(EXAMPLE));
            let writing = progress.updates.lock().back().is_some_and(|update| (34..99).contains(&percent(update)));
            reads_meanwhile += usize::from(writing);
        }
    };
    tokio::select! {
        () = largest_is_written(&sim, Some(&served)) => {}
        never = reading => never,
    }
    assert!(reads_meanwhile > 1, "{reads_meanwhile}");
    let steps: Vec<_> = progress.updates.lock().iter().map(percent).collect();
    let last = &steps[steps.iter().rposition(|&percent| percent == 0).unwrap()..];
    assert!(last.is_sorted() && last.len() > 20 && last.ends_with(&[100]), "{steps:?}");
}
