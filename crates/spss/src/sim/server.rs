//! The simulated PLC's sockets. Each port serves one connection; a new one takes its place.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};
use tokio::time::MissedTickBehavior;

use super::plc::{COMMANDS_SIZE, CONFIG_SIZE, EVENT_SIZE, Millis, Plc, Program};
use super::{Fault, Options, Order};
use crate::point::Channel;

/// Long enough for the first part of a split frame to arrive alone.
const SPLIT_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
struct Switches {
    fault: Option<Fault>,
    split: bool,
    /// How often all connections were told to close.
    closings: u64,
}

impl Switches {
    fn shuts(&self, channel: Channel) -> bool {
        matches!(
            (self.fault, channel),
            (Some(Fault::Closed), _)
                | (Some(Fault::CommandsClosed), Channel::Commands)
                | (Some(Fault::EventsClosed), Channel::Events)
        )
    }
}

pub(crate) struct Controls {
    plc: Mutex<Plc>,
    switches: watch::Sender<Switches>,
    events_queued: Notify,
}

impl Controls {
    pub fn obey(&self, order: Order) {
        match order {
            Order::Fault(fault) => self.switches.send_modify(|switches| switches.fault = Some(fault)),
            Order::Heal => self.switches.send_modify(|switches| switches.fault = None),
            Order::Close => self.switches.send_modify(|switches| switches.closings += 1),
            Order::Split(split) => self.switches.send_modify(|switches| switches.split = split),
            Order::Burst(count) => self.plc.lock().burst(count, now()),
            Order::Lose(count) => self.plc.lock().lose(count),
        }
        self.events_queued.notify_one();
    }

    fn switches(&self) -> Switches {
        *self.switches.borrow()
    }
}

fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

struct Listener {
    channel: Channel,
    size: usize,
    address: SocketAddr,
    socket: TcpListener,
}

pub(crate) struct Simulator {
    options: Options,
    program: Program,
    listeners: Vec<Listener>,
    controls: Arc<Controls>,
    random: Mutex<fastrand::Rng>,
}

impl Simulator {
    pub async fn open(options: Options) -> io::Result<Self> {
        let program = Program::of(&options);
        let channels = [
            (Channel::States, options.states_port, program.states_size()),
            (Channel::Commands, options.commands_port, COMMANDS_SIZE),
            (Channel::Events, options.events_port, EVENT_SIZE),
        ];
        let mut listeners = Vec::new();
        for (channel, port, size) in channels.into_iter().take(if program == Program::Stand { 3 } else { 1 }) {
            let address = SocketAddr::new(options.host, port);
            let explain =
                |error: io::Error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"));
            let socket = TcpListener::bind(address).await.map_err(explain)?;
            listeners.push(Listener { channel, size, address: socket.local_addr()?, socket });
        }
        let controls = Arc::new(Controls {
            plc: Mutex::new(Plc::new(&options, now())?),
            switches: watch::Sender::new(Switches { fault: options.fault, split: options.split, closings: 0 }),
            events_queued: Notify::new(),
        });
        Ok(Self { random: Mutex::new(fastrand::Rng::with_seed(options.seed)), options, program, listeners, controls })
    }

    pub fn controls(&self) -> Arc<Controls> {
        self.controls.clone()
    }

    /// Such as `states 127.0.0.1:2000 commands 127.0.0.1:2001 events 127.0.0.1:2002`.
    pub fn describe(&self) -> String {
        let parts = self.listeners.iter().map(|listener| format!("{} {}", listener.channel.key(), listener.address));
        parts.collect::<Vec<_>>().join(" ")
    }

    /// The configuration keys of a port that reaches this simulator.
    pub fn keys(&self) -> String {
        let mut text = format!("host = \"{}\"\nversion = {:?}\n", self.options.host, self.options.interface_version);
        for Listener { channel, size, address, .. } in &self.listeners {
            text += &format!("{} = {{ port = {}, size = {size} }}\n", channel.key(), address.port());
        }
        if self.program == Program::Stand {
            text += &format!("config = {{ size = {CONFIG_SIZE} }}\n");
        }
        text
    }

    /// Never ends.
    pub async fn serve(self) -> io::Result<()> {
        tokio::join!(self.listen(0), self.listen(1), self.listen(2), self.alternate());
        Ok(())
    }

    async fn alternate(&self) {
        while self.program == Program::Stand && !self.options.event_period.is_zero() {
            tokio::time::sleep(self.options.event_period).await;
            self.controls.obey(Order::Burst(1));
        }
    }

    async fn listen(&self, index: usize) {
        let Some(Listener { channel, socket, .. }) = self.listeners.get(index) else { return };
        let mut current = None;
        loop {
            current = tokio::select! {
                accepted = socket.accept() => match accepted {
                    Ok((stream, _)) => Some(stream),
                    // An aborted connection or a lack of descriptors passes.
                    Err(_) => {
                        tokio::time::sleep(Duration::from_millis(100)).await;
                        None
                    }
                },
                _ = self.converse(*channel, current.take()) => None,
            };
        }
    }

    /// Serves a connection until it fails or a switch closes it.
    async fn converse(&self, channel: Channel, stream: Option<TcpStream>) -> io::Result<()> {
        let Some(stream) = stream else { return std::future::pending().await };
        stream.set_nodelay(true)?;
        let mut switches = self.controls.switches.subscribe();
        let closings = switches.borrow().closings;
        let closed = async {
            let _ = switches.wait_for(|now| now.shuts(channel) || now.closings != closings).await;
        };
        tokio::select! {
            biased;
            () = closed => Ok(()),
            result = async {
                match channel {
                    Channel::States | Channel::Config => self.states(stream).await,
                    Channel::Commands => self.commands(stream).await,
                    Channel::Events => self.events(stream).await,
                }
            } => result,
        }
    }

    async fn states(&self, mut stream: TcpStream) -> io::Result<()> {
        let mut cycle = tokio::time::interval(Duration::from_secs(1) / self.options.rate);
        // A benchmark counts on the rate, so under load late frames are made up for.
        let is_load = matches!(self.program, Program::Load { .. });
        cycle.set_missed_tick_behavior(if is_load { MissedTickBehavior::Burst } else { MissedTickBehavior::Delay });
        let (mut frame, mut cut) = (Vec::new(), 0);
        let (mut block, mut filled) = ([0; CONFIG_SIZE], 0);
        loop {
            tokio::select! {
                _ = cycle.tick() => {}
                count = stream.read(&mut block[filled..]) => {
                    let count = count?;
                    if count == 0 {
                        return Ok(());
                    }
                    filled = (filled + count) % CONFIG_SIZE;
                    // A new Config block is answered at once.
                    if filled != 0 || self.program != Program::Stand || !self.controls.plc.lock().configure(block) {
                        continue;
                    }
                }
            }
            if self.controls.plc.lock().run_motor(now()) {
                self.controls.events_queued.notify_one();
            }
            let fault = self.controls.switches().fault;
            if fault != Some(Fault::Silence) {
                self.controls.plc.lock().states(fault, now(), &mut frame);
                self.send(&mut stream, &mut frame, &mut cut).await?;
            }
        }
    }

    async fn commands(&self, mut stream: TcpStream) -> io::Result<()> {
        let mut frame = [0; COMMANDS_SIZE];
        loop {
            stream.read_exact(&mut frame).await?;
            if frame != [0; COMMANDS_SIZE] {
                self.controls.plc.lock().command(frame, now());
                self.controls.events_queued.notify_one();
            }
        }
    }

    async fn events(&self, mut stream: TcpStream) -> io::Result<()> {
        let (mut cut, mut unwanted) = (0, [0; 64]);
        loop {
            let silent = self.controls.switches().fault == Some(Fault::Silence);
            let event = if silent { None } else { self.controls.plc.lock().next_event() };
            match event {
                Some(mut frame) => self.send(&mut stream, &mut frame, &mut cut).await?,
                None => tokio::select! {
                    () = self.controls.events_queued.notified() => {}
                    count = stream.read(&mut unwanted) => if count? == 0 {
                        return Ok(());
                    },
                },
            }
        }
    }

    async fn send(&self, stream: &mut TcpStream, frame: &mut [u8], cut: &mut usize) -> io::Result<()> {
        {
            let mut random = self.random.lock();
            if random.f64() < self.options.corrupt {
                let index = random.usize(..frame.len());
                frame[index] ^= random.u8(1..);
            }
        }
        if !self.controls.switches().split {
            return stream.write_all(frame).await;
        }
        *cut = *cut % (frame.len() - 1) + 1;
        stream.write_all(&frame[..*cut]).await?;
        tokio::time::sleep(SPLIT_PAUSE).await;
        stream.write_all(&frame[*cut..]).await
    }
}
