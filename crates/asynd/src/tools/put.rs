//! `asynd put`.

use std::sync::Arc;
use std::time::Duration;

use asynd_ca::{Basic, Client, Connected};
use asynd_port::{Array, Text, Value};
use asynd_syntax::unescape;

use super::format::{Format, Layout};
use super::read::read;
use crate::{Outcome, output};

const CONNECT: Duration = Duration::from_secs(1);
/// Longer than the usual timeouts of devices, so that their refusal is heard.
const COMPLETE: Duration = Duration::from_secs(5);
const STRING_BYTES: usize = 39;

#[derive(clap::Args)]
pub struct Put {
    /// Seconds to wait for the server, and for completion [default: 1 and 5]
    #[arg(short = 'w', value_name = "SECONDS", value_parser = super::seconds)]
    wait: Option<Duration>,
    /// Fail if the put has not completed in time
    #[arg(short = 'c')]
    complete: bool,
    /// Print only the new value
    #[arg(short = 't')]
    terse: bool,
    /// Print the time and the alarm too
    #[arg(short = 'l')]
    wide: bool,
    /// Take the value as a state's number
    #[arg(short = 'n')]
    numbered: bool,
    /// Take the value as a state's name, which is tried first anyway
    #[arg(short = 's', conflicts_with = "numbered")]
    named: bool,
    /// Put a string into an array of characters
    #[arg(short = 'S', conflicts_with = "array")]
    long_string: bool,
    /// Put an array: the first value is the count, which is not used
    #[arg(short = 'a')]
    array: bool,
    /// Print the new value as a JSON object
    #[arg(long)]
    json: bool,
    name: String,
    #[arg(required = true, value_name = "VALUE", allow_hyphen_values = true)]
    values: Vec<String>,
}

fn value(options: &Put, channel: &Connected) -> Result<Value, String> {
    let joined = [options.values.join(" ")];
    if options.long_string {
        let mut bytes = unescape(&joined[0]).into_owned();
        bytes.push(0);
        return Ok(Array::U8(bytes).into());
    }
    let words = if options.array { &options.values[1..] } else { &joined };
    let numbers: Option<Vec<f64>> = words.iter().map(|word| word.trim().parse().ok()).collect();
    match (numbers, channel.native) {
        (None, Basic::Enum) if options.numbered => Err(format!("`{}` is not a number", joined[0])),
        (Some(numbers), Basic::Enum) if options.numbered => Ok(Array::F64(numbers).into()),
        // As a text an array takes five times the room, and its characters could not be above 127.
        (Some(numbers), native) if channel.capacity > 1 && native != Basic::String => Ok(Array::F64(numbers).into()),
        _ => {
            let texts: Vec<Text> = words.iter().map(|word| Text::from_slice(&unescape(word))).collect();
            match texts.iter().all(|text| text.len() <= STRING_BYTES) {
                true => Ok(Array::Text(texts).into()),
                false => Err(format!("a string holds {STRING_BYTES} bytes; put a longer one with -S to NAME.FIELD$")),
            }
        }
    }
}

pub async fn put(client: Arc<Client>, options: Put) -> Outcome {
    let (name, wait) = (&options.name, options.wait.unwrap_or(CONNECT));
    let channel = client.connect_within(name, wait).await?;
    let value = value(&options, &channel)?;
    let mut format = Format::default();
    (format.numbered, format.long_string) = (options.numbered, options.long_string);
    let choices = [(options.json, Layout::Json), (options.terse, Layout::Terse), (options.wide, Layout::Wide)];
    let layout = choices.into_iter().find(|(chosen, _)| *chosen).map_or(Layout::Plain, |(_, layout)| layout);
    let labelled = matches!(layout, Layout::Plain | Layout::Wide);
    let show = async |label: &str| match read(&channel, &format, wait).await {
        Ok(reply) => output::line(format_args!("{label}{}", format.line(layout, name, channel.capacity, &reply))),
        Err(error) => output::note(format_args!("{name}: {}", output::printable(&error))),
    };
    if labelled {
        show("Old : ").await;
    }
    match tokio::time::timeout(options.wait.unwrap_or(COMPLETE), channel.put(value)).await {
        Ok(result) => result.map_err(|cause| format!("the put to {name} failed: {cause}"))?,
        Err(_) if options.complete => return Err(format!("the put to {name} did not complete in time").into()),
        Err(_) => output::note(format_args!("the put to {name} has not completed yet")),
    }
    show(if labelled { "New : " } else { "" }).await;
    Ok(())
}
