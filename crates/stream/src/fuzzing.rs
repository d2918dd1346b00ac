//! Feeds arbitrary bytes to the protocol reader, the converters and the session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use asynd_port::{Format, Update, Value};
use asynd_syntax::{Source, decode};

use crate::message::{Shape, Target, Values};
use crate::protocol::{Defaults, File};
use crate::session::{Action, CHUNK_BYTES, Client, Job, Limits, Purpose, Session};

/// Runs on every input, so that the converters get bytes even while no input is a protocol file.
const SCANNERS: &str = r#"
    ExtraInput = Ignore; Separator = ",";
    text { Terminator = LF; in "%?f%?i%?x%?b%?m%?{a|b}%[a-z]%s%3c%?.1/(a+)b/"; out "%g %#x %s %m %b %T"; }
    bytes { MaxInput = 16; in "%#/a/&&/%?(x)2r%?+2D%?#2D%?R%?<modbus>"; out "%.3r%R%+.5D%0<crc32>"; }
    time { Terminator = CR LF; in "%T(%d %b %Y %I:%M:%.3S %p %z)"; @mismatch { in "%T"; } }
"#;

/// Prints what it has scanned.
struct Echo(Value);

impl Values for Echo {
    fn get(&mut self, _: Target, format: Format) -> Result<Value, String> {
        Ok(match (format, &self.0) {
            (Format::Text, Value::Text(_)) | (Format::Float | Format::Int | Format::Enum, _) => self.0.clone(),
            (Format::Text, _) => "text".into(),
        })
    }

    fn shape(&self, target: Target, _: Format) -> Shape {
        if target == Target::Own { Shape::One } else { Shape::Many(4) }
    }

    fn set(&mut self, _: Target, value: Value) -> Result<(), String> {
        self.0 = value;
        Ok(())
    }
}

impl Client for Echo {
    fn take_update(&mut self) -> Update {
        Update::ok()
    }
}

/// What comes before the first zero byte is a protocol file, and the rest is what the device sends.
pub fn fuzz(data: &[u8]) {
    let (text, input) =
        data.iter().position(|&byte| byte == 0).map_or((data, data), |end| (&data[..end], &data[end + 1..]));
    for text in [decode(text.to_vec()), SCANNERS.to_owned()] {
        if let Ok(file) = File::from_source(Source::new("fuzz", text)) {
            file.check();
            run(&file, input);
        }
    }
}

fn run(file: &File, input: &[u8]) {
    let mut now = Instant::now();
    let mut session = Session::new(Limits { max_line: 200, late_reply: None });
    for (id, name) in (0..8).zip(file.names()) {
        let Ok(protocol) = file.compile(&format!("{name}(1,f,x)"), &Defaults::default()) else { continue };
        let protocol = Arc::new(protocol);
        for purpose in [Purpose::Init, Purpose::Request, Purpose::Listen] {
            session.submit(Job { id, purpose, protocol: protocol.clone(), client: Echo(Value::Int(1)) }, now);
        }
    }
    for chunk in input[..input.len().min(CHUNK_BYTES)].chunks(23).chain([&[][..]; 20]) {
        while let Some(action) = session.poll(now) {
            if let Action::Write { bytes, .. } = action {
                session.written(bytes.len() % 7 != 0);
            }
        }
        now += Duration::from_millis(if chunk.is_empty() { 400 } else { 30 });
        session.received(chunk, now);
    }
}
