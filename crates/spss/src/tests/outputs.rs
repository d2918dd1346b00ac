//! Config and Commands, through real sockets.

use asynd_port::{Field, Records, Services, Status};

use super::*;

fn restore(rig: &Rig, record: &str, value: impl Into<Value>) {
    *rig.probe(record).value.lock() = Some(value.into());
}

fn config_records(links: &[(&str, &str)]) -> Vec<Binding> {
    let outputs = links.iter().map(|(record, link)| output(record, link));
    outputs.chain([input("connected", "@asyn(P0)CONNECTED")]).collect()
}

/// Takes the commands connection once the driver uses it.
async fn commands(rig: &Rig) -> Line {
    let mut line = rig.commands.accept().await;
    assert_eq!(line.take().await, [0; 4]);
    line
}

#[tokio::test]
async fn the_first_config_block_holds_the_restored_and_pini_values() {
    let links = [
        ("saved", "@asyn(P0_cfg 0)FLOAT32"),
        ("pini", "@asyn(P0_cfg 4)INT16"),
        ("bit", "@asynMask(P0_cfg 6 0x04)UINT8"),
        ("text", "@asyn(P0_cfg 8)STRING len=3"),
        ("undefined", "@asyn(P0_cfg 13)STRING len=1"),
    ];
    let mut rig = Rig::new(64, "config = { size = 16 }", config_records(&links)).await;
    restore(&rig, "saved", 21.5);
    restore(&rig, "pini", 1);
    restore(&rig, "bit", 4);
    restore(&rig, "text", "hi");
    let pini = rig.probe("pini");
    let written = pini.write(-2);
    rig.bench.start();
    assert_eq!(written.await, Update::ok(), "PINI needs no PLC");
    assert_eq!(cause(pini.next().await), "no States frame yet");

    let mut wrong = rig.states.accept().await;
    wrong.send(&patched(states(1, 0), 8, b"X")).await;
    assert_eq!(wrong.rest().await, [], "another program gets nothing");
    let mut line = rig.connect(&states(2, 0)).await;
    assert_eq!(line.take().await, [0x41, 0xAC, 0, 0, 0xFF, 0xFE, 0x04, 0, 3, 2, b'h', b'i', 0, 1, 0, 0]);
    assert_eq!(cause(rig.probe("text").write("four").await), "4 bytes don't fit STRING len=3");
}

struct NoRecords;

impl Records for NoRecords {
    fn find(&self, _: &str) -> Option<Arc<dyn Field>> {
        None
    }
}

#[tokio::test]
async fn before_the_start_is_complete_no_config_goes_and_pini_fires_no_command() {
    let rig = Rig::stand("").await;
    tokio::spawn(rig.bench.port.run(Services { records: Arc::new(NoRecords), store: None }));
    let mut line = rig.connect(&states(1, 0)).await;
    let mut commands = commands(&rig).await;
    for number in [1, 2] {
        assert_eq!(rig.probe("out").write(number).await, Update::ok());
    }
    assert_eq!(rig.probe("cmd1").write(1).await, Update::value(0));
    restore(&rig, "cmd1", 1);
    rig.bench.port.started();
    assert_eq!(line.take().await, [0, 2]);
    rig.probe("cmd3").write(1).await;
    assert_eq!(commands.take().await, [0, 0, 1, 0]);
}

#[tokio::test]
async fn no_config_block_goes_while_no_output_has_a_value() {
    let mut rig = Rig::stand("send_interval = '10ms'").await;
    let mut line = rig.start().await;
    // Two frames of commands show that the interval has passed.
    commands(&rig).await.take::<8>().await;
    assert_eq!(rig.probe("out").write(21).await, Update::ok());
    assert_eq!(line.take().await, [0, 21, 0, 21, 0, 21], "then it is repeated");
}

#[tokio::test]
async fn a_first_value_that_does_not_fit_holds_the_block_until_it_is_corrected() {
    let links = [("a", "@asyn(P0_cfg 0)UINT8"), ("b", "@asyn(P0_cfg 1)UINT8")];
    let mut rig = Rig::new(64, "", config_records(&links)).await;
    restore(&rig, "a", 5);
    restore(&rig, "b", 300);
    let mut line = rig.start().await;
    assert_eq!(cause(rig.probe("a").write(6).await), "Config held: b: 300 doesn't fit UINT8");
    assert_eq!(cause(rig.probe("b").write(256).await), "256 doesn't fit UINT8");
    assert_eq!(rig.probe("b").write(30).await, Update::ok());
    assert_eq!(line.take().await, [5, 30]);
    good(&rig.probe("a")).await;
}

#[tokio::test]
async fn refused_writes_never_reach_the_plc_and_a_reconnect_sends_the_block_in_force() {
    let mut rig = Rig::stand("").await;
    let (mut line, out) = (rig.start().await, rig.probe("out"));
    assert_eq!(out.write(21).await, Update::ok());
    assert_eq!(line.take().await, [0, 21]);
    for unfit in [Value::Int(32768), Value::Float(f64::NAN)] {
        assert_eq!(out.write(unfit).await.alarm.unwrap().status, Status::Write);
    }
    drop(line);
    alarmed(&out, "connection closed").await;
    assert_eq!(out.write(22).await.alarm.unwrap().status, Status::Comm);
    let mut line = rig.states.accept().await;
    assert!(out.write(23).await.alarm.is_some(), "a connection alone is not enough");
    line.send(&states(2, 0)).await;
    assert_eq!(line.take().await, [0, 21]);
}

#[tokio::test]
async fn the_largest_config_block_goes_whole() {
    let mut rig = Rig::new(64, "config = { size = 65535 }", config_records(&[("a", "@asyn(P0_cfg 65534)UINT8")])).await;
    let mut line = rig.start().await;
    assert_eq!(rig.probe("a").write(9).await, Update::ok());
    assert_eq!(line.take::<65535>().await[65533..], [0, 9]);
}

#[tokio::test]
async fn a_reload_changes_no_value_that_is_in_force() {
    let mut rig = Rig::new(64, "", config_records(&[("old", "@asyn(P0_cfg 0)UINT8")])).await;
    restore(&rig, "old", 5);
    let mut line = rig.start().await;
    assert_eq!(line.take().await, [5, 0]);
    restore(&rig, "renamed", 0);
    restore(&rig, "added", 9);
    let links = [("renamed", "@asyn(P0_cfg 0)UINT8"), ("added", "@asyn(P0_cfg 1)UINT8")];
    assert_eq!(rig.bench.load(config_records(&links)), []);
    assert_eq!(line.take().await, [5, 9]);
    assert_eq!(rig.probe("renamed").next().await, Update::value(5));
}

#[tokio::test]
async fn each_write_puts_one_in_exactly_one_frame() {
    let mut rig = Rig::stand("send_interval = '10ms'").await;
    let _line = rig.start().await;
    let mut commands = commands(&rig).await;
    for (record, number) in [("cmd1", 1), ("cmd1", 256), ("cmd1", 0), ("cmd3", -1)] {
        assert_eq!(rig.probe(record).write(number).await, Update::value(0), "the record springs back");
    }
    assert!(rig.probe("cmd1").write(f64::NAN).await.alarm.is_some());
    let mut pressed = Vec::new();
    while pressed.last() != Some(&[0, 0, 1, 0]) {
        pressed.extend(Some(commands.take::<4>().await).filter(|frame| *frame != [0; 4]));
    }
    assert_eq!(pressed, [[1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0]]);
    assert_eq!(commands.take().await, [0; 12]);
}

#[tokio::test]
async fn a_masked_command_sets_the_lowest_bit_of_its_mask() {
    let links = [("byte", "@asynMask(P0_cmd 0 0xFF)UINT8"), ("bit", "@asynMask(P0_cmd 1 0x04)UINT8")];
    let mut rig = Rig::new(64, "", config_records(&links)).await;
    let _line = rig.start().await;
    let mut commands = commands(&rig).await;
    rig.probe("byte").write(0xFF).await;
    rig.probe("bit").write(0x04).await;
    assert_eq!(commands.take().await, [1, 0, 0, 0, 0, 4, 0, 0]);
}

#[tokio::test]
async fn a_command_is_refused_while_states_is_invalid_and_never_replayed() {
    let mut rig = Rig::stand("").await;
    let (mut line, cmd1) = (rig.start().await, rig.probe("cmd1"));
    let mut first = commands(&rig).await;
    cmd1.write(1).await;
    assert_eq!(first.take().await, [1, 0, 0, 0]);
    line.send(&[0; 64]).await;
    alarmed(&cmd1, "pattern").await;
    assert!(cause(cmd1.write(1).await).starts_with("pattern"));
    assert_eq!(first.rest().await, []);

    let _line = rig.connect(&states(2, 0)).await;
    let mut second = rig.commands.accept().await;
    good(&cmd1).await;
    rig.probe("cmd3").write(1).await;
    assert_eq!(second.take().await, [0, 0, 1, 0]);
}

#[tokio::test]
async fn a_dead_command_connection_refuses_commands_and_leaves_states_running() {
    let mut rig = Rig::stand("").await;
    let mut line = rig.start().await;
    let (connection, cmd1) = (commands(&rig).await, rig.probe("cmd1"));
    // A port that is bound but not listening refuses connections, and no other test can take it.
    let address = std::mem::replace(&mut rig.commands, Server::new().await).0.local_addr().unwrap();
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.set_reuseaddr(true).unwrap();
    closed.bind(address).unwrap();
    drop(connection);
    alarmed(&cmd1, "connection refused").await;
    assert!(cause(cmd1.write(1).await).ends_with("(commands)"));
    line.send(&states(2, 8)).await;
    for wanted in [7, 8] {
        assert_eq!(rig.probe("in").next().await, Update::value(wanted).at(stamp_time()));
    }
    assert!(rig.bench.port.health.report().connected);
}
