//! `asynd get`, `monitor` and `info`.

use std::sync::Arc;
use std::time::Duration;

use asynd_ca::{Client, Connected, Reply};
use asynd_port::Timestamp;
use asynd_records::event;
use futures_util::future::join_all;
use serde_json::json;

use super::format::{Format, Layout};
use crate::{Failure, Outcome, output};

#[derive(clap::Args)]
pub struct Channels {
    /// Seconds to wait for the server
    #[arg(short = 'w', value_name = "SECONDS", default_value = "1", value_parser = super::seconds)]
    wait: Duration,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

#[derive(clap::Args)]
pub struct Get {
    /// Print only the value
    #[arg(short = 't')]
    terse: bool,
    /// Print the time and the alarm too
    #[arg(short = 'a')]
    wide: bool,
    /// Accepted for caget's sake: every read waits for its answer
    #[arg(short = 'c')]
    callback: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    channels: Channels,
}

#[derive(clap::Args)]
pub struct Monitor {
    /// The events to print: any of v (value), a (alarm), l (archive) and p (property)
    #[arg(short = 'm', value_name = "MASK", default_value = "va", value_parser = mask)]
    mask: u8,
    /// The time to print: s for the server's, c for the time of arrival, n for none
    #[arg(short = 't', value_name = "SOURCE", default_value = "s", value_parser = ["s", "c", "n"])]
    time: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    channels: Channels,
}

fn mask(letters: &str) -> Result<u8, String> {
    let events = [('v', event::VALUE), ('a', event::ALARM), ('l', event::LOG), ('p', event::PROPERTY)];
    let bit = |letter| {
        events.iter().find(|(known, _)| *known == letter).map(|(_, bit)| *bit).ok_or("use the letters v, a, l and p")
    };
    letters.chars().try_fold(0, |mask, letter| Ok(mask | bit(letter)?))
}

pub(super) async fn read(channel: &Connected, format: &Format, wait: Duration) -> Result<Reply, String> {
    let (dbr, count) = format.request(channel);
    tokio::time::timeout(wait, channel.get(dbr, count))
        .await
        .unwrap_or_else(|_| Err("the server did not answer in time".into()))
}

/// Prints a line for each channel in order; fails if any failed.
async fn each(
    client: &Client,
    channels: &Channels,
    line: impl AsyncFn(&str, Connected) -> Result<String, String>,
) -> Outcome {
    let lines = join_all(channels.names.iter().map(async |name| {
        let channel = client
            .connect_within(name, channels.wait)
            .await
            .map_err(|error| format!("Channel connect timed out: {error}"))?;
        line(name, channel).await.map_err(|error| format!("{name}: {error}"))
    }));
    let lines = lines.await;
    lines
        .iter()
        .for_each(|line| line.as_ref().map_or_else(|error| output::note(output::printable(error)), output::line));
    if lines.iter().all(Result::is_ok) { Ok(()) } else { Err(Failure(Vec::new())) }
}

pub async fn get(client: Arc<Client>, Get { terse, wide, format, channels, .. }: Get) -> Outcome {
    let choices = [(channels.json, Layout::Json), (wide, Layout::Wide), (terse, Layout::Terse)];
    let layout = choices.into_iter().find(|(chosen, _)| *chosen).map_or(Layout::Plain, |(_, layout)| layout);
    each(&client, &channels, async |name, channel| {
        Ok(format.line(layout, name, channel.capacity, &read(&channel, &format, channels.wait).await?))
    })
    .await
}

pub async fn info(client: Arc<Client>, channels: Channels) -> Outcome {
    each(&client, &channels, async |name, channel| {
        let ((read, write), native) = (channel.rights(), format!("{:?}", channel.native).to_uppercase());
        let (host, count) = (channel.server().to_string(), channel.capacity);
        if channels.json {
            return Ok(
                json!({ "name": name, "host": host, "read": read, "write": write, "type": native, "count": count })
                    .to_string(),
            );
        }
        let not = |allowed| if allowed { "" } else { "no " };
        let rows = [
            ("State:", "connected".into()),
            ("Host:", host),
            ("Access:", format!("{}read, {}write", not(read), not(write))),
            ("Native data type:", format!("DBF_{native}")),
            ("Request type:", format!("DBR_{native}")),
            ("Element count:", count.to_string()),
        ];
        Ok(rows.iter().fold(name.to_owned(), |text, (label, value)| format!("{text}\n    {label:18}{value}")))
    })
    .await
}

/// Goes on until it is interrupted.
pub async fn monitor(client: Arc<Client>, options: Monitor) -> Outcome {
    join_all(options.channels.names.iter().map(|name| follow(&client, name, &options))).await;
    Ok(())
}

async fn follow(client: &Client, name: &str, options: &Monitor) {
    let (json, on_arrival) = (options.channels.json, options.time == "c");
    let layout = if json {
        Layout::Json
    } else if options.time == "n" {
        Layout::Plain
    } else {
        Layout::Wide
    };
    let trouble = move |name: &str, text: &str| match json {
        true => output::line(json!({ "name": name, "error": text })),
        false => output::line(format_args!("{name:30} *** {}", output::printable(text))),
    };
    let mut first = client
        .connect_within(name, options.channels.wait)
        .await
        .map_err(|error| {
            trouble(name, "Not connected (PV not found)");
            output::note(error);
        })
        .ok();
    loop {
        let channel = match first.take() {
            Some(channel) => channel,
            None => client.connect(name).await,
        };
        let (format, owned, capacity) = (options.format.clone(), name.to_owned(), channel.capacity);
        let (dbr, count) = format.request(&channel);
        let print = move |reply: Result<Reply, String>| match reply {
            Ok(reply) => output::line(format.line(
                layout,
                &owned,
                capacity,
                &Reply { time: if on_arrival { Timestamp::now() } else { reply.time }, ..reply },
            )),
            Err(error) => trouble(&owned, &error),
        };
        channel.subscribe(dbr, count, options.mask, print).await;
        channel.closed().await;
        trouble(name, "disconnected");
    }
}
