//! The lines on standard input that steer a running simulator.

use std::io::{self, BufRead, IsTerminal, Read};
use std::str::FromStr;
use std::sync::Arc;

use clap::ValueEnum;

use super::Fault;
use super::server::Controls;

const LONGEST_LINE: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Takes the place of any earlier fault.
    Fault(Fault),
    Heal,
    /// Closes the connections that are open now, and takes new ones.
    Close,
    Burst(u16),
    /// Skips this many numbers of the event counter.
    Lose(u16),
    Split(bool),
}

impl FromStr for Order {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let count = |word: &str| word.parse().map_err(|_| format!("{word:?} is not a number from 0 to 65535"));
        match *line.split_whitespace().collect::<Vec<_>>() {
            ["fault", name] => <Fault as ValueEnum>::from_str(name, true).map(Self::Fault).map_err(|_| {
                let values = Fault::value_variants().iter().filter_map(Fault::to_possible_value);
                let names: Vec<_> = values.map(|value| value.get_name().to_owned()).collect();
                format!("unknown fault {name:?}; use one of: {}", names.join(", "))
            }),
            ["heal"] => Ok(Self::Heal),
            ["close"] => Ok(Self::Close),
            ["burst", word] => count(word).map(Self::Burst),
            ["lose", word] => count(word).map(Self::Lose),
            ["split", switch @ ("on" | "off")] => Ok(Self::Split(switch == "on")),
            _ => Err(format!("unknown order {line:?}; use fault NAME, heal, close, burst N, lose N or split on|off")),
        }
    }
}

/// Obeys standard input until it ends. A plain thread does the reading, as a runtime would wait for it at exit.
pub(super) fn listen(controls: Arc<Controls>) -> io::Result<()> {
    let stdin = io::stdin();
    // A background job that reads its terminal is stopped by the kernel.
    if stdin.is_terminal() && rustix::termios::tcgetpgrp(&stdin).ok() != Some(rustix::process::getpgrp()) {
        return Ok(());
    }
    let obey = move || {
        let mut line = Vec::new();
        while stdin.lock().take(LONGEST_LINE).read_until(b'\n', &mut line).is_ok_and(|count| count > 0) {
            match String::from_utf8_lossy(&line).trim() {
                "" => {}
                text => text.parse().map_or_else(|why| eprintln!("error: {why}"), |order| controls.obey(order)),
            }
            line.clear();
        }
    };
    std::thread::Builder::new().name("spss-orders".into()).spawn(obey).map(drop)
}
