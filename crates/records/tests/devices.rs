//! Records bound to a port, with the test in the place of the device.

use std::sync::Arc;

use asynd_port::{
    Alarm, Bind, Binding, Command, Context, Diagnostic, Driver, Port, Request, Services, Severity, Status, Update,
    Value,
};
use asynd_records::{Database, Loader, Readable, Surroundings, View, Waiter, Watcher, event};
use asynd_syntax::db::Reader;
use asynd_syntax::{Macros, Source};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

/// Hands every request to the test, and panics at a write of 13.
struct Relay(mpsc::Sender<(Request<()>, Option<Value>)>);

impl Driver for Relay {
    type Point = ();
    const KIND: &'static str = "relay";

    fn endpoint(&self) -> String {
        String::new()
    }

    fn bind(&self, _: &Binding) -> Result<Bind<()>, Diagnostic> {
        Ok(Bind::new(()))
    }

    async fn run(&self, context: &mut Context<()>) {
        context.up();
        loop {
            let request = match context.next().await {
                Command::Write(_, Value::Int(13)) => panic!("unlucky"),
                Command::Write(request, value) => (request, Some(value)),
                Command::Read(request) => (request, None),
                _ => continue,
            };
            self.0.send(request).await.unwrap();
        }
    }
}

struct Rig {
    database: Arc<Database>,
    ports: [Port; 2],
    requests: mpsc::Receiver<(Request<()>, Option<Value>)>,
}

impl Rig {
    async fn new(text: &str) -> Self {
        let (database, (sender, requests)) = (Database::new(None), mpsc::channel(16));
        let ports = ["P", "Q"].map(|name| Port::new(name, Relay(sender.clone())));
        let mut loader = Loader::new(&database);
        Reader::default()
            .read_source(Source::new("t", text), &Macros::default(), &mut |item, place| loader.add(item, place));
        let loaded = loader.finish(Surroundings { ports: Some(&ports), groups: None });
        assert_eq!(loaded.diagnostics, []);
        database.process_initial(database.install(loaded), Box::new(drop));
        database.start().unwrap();
        ports.iter().for_each(|port| _ = tokio::spawn(port.run(Services { records: database.clone(), store: None })));
        Self { database, ports, requests }
    }

    fn put(&self, name: &str, value: f64) {
        self.database.put(self.database.find(name).unwrap(), value.into()).unwrap();
    }

    fn put_waiting(&self, name: &str, value: f64) -> oneshot::Receiver<Result<(), String>> {
        let (sender, result) = oneshot::channel();
        let waiter = Waiter { done: Box::new(|result| _ = sender.send(result)), client: None };
        self.database.put_and_complete(self.database.find(name).unwrap(), value.into(), waiter);
        result
    }

    fn get(&self, name: &str) -> (String, Status, String) {
        let read = |view: &View| (view.display(), view.alarm().0, view.message().to_owned());
        self.database.read(self.database.find(name).unwrap(), read).unwrap()
    }

    async fn write_of(&mut self, expected: impl Into<Value>) -> Request<()> {
        let (request, value) = self.requests.recv().await.unwrap();
        assert_eq!(value, Some(expected.into()));
        request
    }
}

const OUTPUT: &str = r#"record(longout, out) { field(DTYP, asynInt32) field(OUT, "@asyn(P)X") field(VAL, 1) }"#;

#[tokio::test]
async fn a_refusal_neither_loses_a_newer_put_nor_writes_the_old_value_again() {
    let mut rig = Rig::new(OUTPUT).await;
    rig.put("out", 2.0);
    let first = rig.write_of(2).await;
    rig.put("out", 3.0);
    first.reply(Alarm::write("no"));
    rig.write_of(3).await.reply(Alarm::write("still no"));
    assert_eq!(rig.get("out"), ("1".into(), Status::Write, "still no".into()));
    rig.put("out", 4.0);
    rig.write_of(4).await.reply(Update::ok());
    assert_eq!(rig.get("out"), ("4".into(), Status::None, String::new()));
}

#[tokio::test]
async fn a_refusal_further_down_a_chain_fails_the_put() {
    let mut rig = Rig::new(&format!("{OUTPUT} record(ao, front) {{ field(OUT, \"out PP\") }}")).await;
    let mut result = rig.put_waiting("front", 5.0);
    let request = rig.write_of(5).await;
    assert!(result.try_recv().is_err());
    request.reply(Alarm::write("interlocked"));
    assert_eq!(result.await.unwrap(), Err("interlocked".into()));
}

#[tokio::test]
async fn puts_with_completion_reach_a_busy_output_each_once_and_in_order() {
    let mut rig = Rig::new(OUTPUT).await;
    let results = [2.0, 3.0, 4.0].map(|value| rig.put_waiting("out", value));
    for (result, value) in results.into_iter().zip(2..) {
        rig.write_of(value).await.reply(Update::ok());
        assert_eq!(result.await.unwrap(), Ok(()));
    }
    assert!(rig.requests.is_empty());
}

#[tokio::test]
async fn a_refusal_on_a_ramp_goes_back_to_where_the_device_is() {
    let mut rig =
        Rig::new(r#"record(ao, a) { field(DTYP, asynFloat64) field(OUT, "@asyn(P)X") field(OROC, 1) }"#).await;
    for (step, answer) in [(1.0, Update::ok()), (2.0, Alarm::write("no").into()), (2.0, Update::ok())] {
        rig.put("a", 100.0);
        rig.write_of(step).await.reply(answer);
    }
}

#[derive(Default)]
struct Log(Mutex<Vec<String>>);

impl Watcher for Log {
    fn update(&self, view: &View) {
        self.0.lock().extend(view.text(0).map(|text| String::from_utf8_lossy(&text).into()));
    }
}

#[tokio::test]
async fn news_during_a_read_comes_before_its_answer() {
    let text = r#"record(longin, i) { field(DTYP, asynInt32) field(INP, "@asyn(P)X") field(SCAN, "I/O Intr") field(PINI, YES) }"#;
    let (mut rig, log) = (Rig::new(text).await, Arc::<Log>::default());
    rig.database.subscribe(rig.database.find("i").unwrap(), event::VALUE, log.clone());
    let (request, _) = rig.requests.recv().await.unwrap();
    [1, 2].into_iter().for_each(|value| request.bound().record.push(Update::value(value)));
    request.reply(Update::value(3));
    assert_eq!(*log.0.lock(), ["0", "1", "2", "3"]);
}

#[tokio::test]
async fn a_panic_takes_down_its_port_alone_and_the_port_starts_again() {
    let mut rig = Rig::new(&format!("{OUTPUT} {}", OUTPUT.replace("out)", "other)").replace("(P)", "(Q)"))).await;
    assert!(rig.put_waiting("out", 13.0).await.unwrap().is_err());
    assert_eq!(rig.get("out"), ("1".into(), Status::Comm, "driver panic: unlucky".into()));
    assert_eq!(rig.ports.each_ref().map(|port| port.health.report().connected), [false, true]);
    rig.put("other", 7.0);
    rig.write_of(7).await.reply(Update::ok());

    while !rig.ports[0].health.report().connected {
        tokio::task::yield_now().await;
    }
    let severity = rig.database.read(rig.database.find("out").unwrap(), |view| view.alarm().1);
    assert_eq!(severity, Some(Severity::None));
    rig.put("out", 8.0);
    rig.write_of(8).await.reply(Update::ok());
}

#[tokio::test]
async fn a_field_that_a_driver_could_not_fill_alarms_its_record_until_it_is_written() {
    let text =
        r#"record(calc, sum) { field(CALC, "A+B") field(FLNK, runs) } record(calc, runs) { field(CALC, "VAL+1") }"#;
    let rig = Rig::new(&format!("{OUTPUT} {text}")).await;
    let [a, b, limit, out] =
        ["sum.A", "sum.B", "sum.HOPR", "out"].map(|name| asynd_port::Records::find(&*rig.database, name).unwrap());
    a.put(1.into(), None).unwrap();
    [limit, out].iter().for_each(|field| field.invalidate(Alarm::comm("gone")));
    assert_eq!((rig.get("sum").1, rig.get("out").2), (Status::None, String::new()));

    [&a, &b].iter().for_each(|field| field.invalidate(Alarm::comm("gone")));
    assert_eq!((rig.get("sum"), rig.get("runs").0), (("1".into(), Status::Comm, "gone".into()), "1".into()));
    rig.put("sum.PROC", 1.0);
    a.put(2.into(), None).unwrap();
    assert_eq!(rig.get("sum"), ("2".into(), Status::Comm, "gone".into()));
    b.put(3.into(), None).unwrap();
    assert_eq!(rig.get("sum"), ("5".into(), Status::None, String::new()));
}
