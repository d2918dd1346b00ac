//! Expected wire text is literal, never made by the code under test.

mod links;
mod port;
mod rules;
mod simulator;
mod wire;

use std::path::Path;

use asynd_port::testing::{Bench, binding};
use asynd_port::{Binding, Direction, Interface, Status, Update};

use crate::Config;
use crate::driver::Can;

fn config(endpoint: &str, keys: &str) -> Config {
    let config: Config = toml::from_str(&format!("endpoint = \"{endpoint}\"\n{keys}")).unwrap();
    config.checked("CAN", Path::new("/")).unwrap()
}

fn bench(endpoint: &str, keys: &str, bindings: impl IntoIterator<Item = Binding>) -> Bench {
    let bench = Bench::new("CAN", Can::new(config(endpoint, keys)));
    assert_eq!(bench.load(bindings), []);
    bench
}

fn input(record: &str, link: &str) -> Binding {
    binding(record, Direction::Input, Interface::Int32, link)
}

fn listener(record: &str, link: &str) -> Binding {
    Binding { interrupt: true, ..input(record, link) }
}

fn output(record: &str, link: &str) -> Binding {
    binding(record, Direction::Output, Interface::Int32, link)
}

fn status(update: &Update) -> Status {
    update.alarm.as_ref().map_or(Status::None, |alarm| alarm.status)
}

async fn eventually(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(30), wait).await.expect("the condition to come true");
}
