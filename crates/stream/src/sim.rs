//! A simulated bench power supply with a 10 Ω load, for the demo. Its protocol is `db/stream/supply.proto`.

use std::io;
use std::net::Ipv4Addr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const MAX_VOLTS: f64 = 30.0;
const LOAD_OHMS: f64 = 10.0;
const MAX_COMMAND_BYTES: u64 = 256;

struct Supply {
    volts: f64,
    on: bool,
}

impl Supply {
    fn answer(&mut self, command: &str) -> String {
        let output = if self.on { self.volts } else { 0.0 };
        match command.split_once(' ').unwrap_or((command, "")) {
            ("*IDN?", "") => return "asynd,simulated supply,0,1.0".into(),
            ("VOLT?", "") => return format!("{:.3}", self.volts),
            ("OUTP?", "") => return if self.on { "ON" } else { "OFF" }.into(),
            ("MEAS?", "") => {
                return format!("{output:.3}V,{:.4}A,{:.3}W", output / LOAD_OHMS, output * output / LOAD_OHMS);
            }
            ("OUTP", state @ ("ON" | "OFF")) => self.on = state == "ON",
            ("VOLT", text) => match text.parse() {
                Ok(volts) if (0.0..=MAX_VOLTS).contains(&volts) => self.volts = volts,
                _ => return "ERR 222 Data out of range".into(),
            },
            _ => return "ERR 113 Undefined header".into(),
        }
        "OK".into()
    }

    async fn serve(&mut self, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut stream, mut command) = (BufReader::new(stream), Vec::new());
        while (&mut stream).take(MAX_COMMAND_BYTES).read_until(b'\n', &mut command).await? > 0 {
            let answer = self.answer(String::from_utf8_lossy(&command).trim());
            stream.write_all(format!("{answer}\r\n").as_bytes()).await?;
            command.clear();
        }
        Ok(())
    }
}

/// Starts the supply on a free loopback port and gives the demo's configuration for it.
pub async fn demo() -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        let mut supply = Supply { volts: 12.0, on: true };
        while let Ok((stream, _)) = listener.accept().await {
            // A client that breaks off is no reason to stop serving the next.
            let _ = supply.serve(stream).await;
        }
    });
    Ok(format!(
        r#"[ports.SUPPLY]
driver = "stream"
endpoint = "{address}"
protocol_path = "db/stream"

[[records]]
files = "db/stream/supply.db"
macros = {{ P = "SUPPLY", PORT = "SUPPLY" }}
"#
    ))
}
