//! The task that joins the session to a UDP socket and to the records.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use asynd_port::{
    Alarm, Bind, Binding, Bound, Command, Context, Diagnostic, Direction, Driver, Endpoint, Request, Update, Value,
};
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::config::{Setup, Target};
use crate::point::{self, Parameter, Point};
use crate::ramp;
use crate::session::{Action, Life, Operation, Session};
use crate::units::Address;
use crate::wire::{Packet, Reply};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// Datagrams taken in one go, before commands and timers have their turn.
const BURST: usize = 64;

pub struct C2pak {
    setup: Setup,
}

impl C2pak {
    pub fn new(setup: Setup) -> Self {
        Self { setup }
    }

    /// The socket is not connected: the kernel would drop datagrams of other senders uncounted.
    async fn open(&self) -> io::Result<(UdpSocket, SocketAddr)> {
        let found = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(&self.setup.endpoint)).await??;
        let router = found.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let local: IpAddr = match (router.is_ipv4(), router.ip().is_loopback()) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv4Addr::UNSPECIFIED.into(),
            (false, true) => Ipv6Addr::LOCALHOST.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok((UdpSocket::bind(self.setup.listen.unwrap_or((local, 0).into())).await?, router))
    }

    fn failure(&self, error: &io::Error) -> Alarm {
        Endpoint::Udp(self.setup.endpoint.clone()).failure(error)
    }
}

impl Driver for C2pak {
    type Point = Point;

    const KIND: &'static str = "c2pak";

    fn endpoint(&self) -> String {
        self.setup.endpoint.clone()
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        point::bind(binding, &self.setup)
    }

    async fn run(&self, context: &mut Context<Point>) {
        let (socket, router) = loop {
            match context.refusing(self.open()).await {
                Ok(opened) => break opened,
                Err(error) => context.down(self.failure(&error)),
            }
            context.pause().await;
        };
        let mut task = Task {
            driver: self,
            context,
            socket,
            router,
            session: Session::new(self.setup.clone(), now()),
            compiling: JoinSet::new(),
            last_token: 0,
            shown: HashMap::new(),
            lost: HashMap::new(),
            outage: None,
        };
        task.run().await;
    }
}

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

struct Task<'a> {
    driver: &'a C2pak,
    context: &'a mut Context<Point>,
    socket: UdpSocket,
    router: SocketAddr,
    session: Session<Request<Point>>,
    compiling: JoinSet<(Address, u64, Result<Operation, Alarm>)>,
    last_token: u64,
    shown: HashMap<u64, Shown>,
    /// Whether the port's health lists each module, and the router, as silent.
    lost: HashMap<Option<u8>, bool>,
    outage: Option<Alarm>,
}

/// What a record has been told.
#[derive(Default)]
struct Shown {
    update: Option<Update>,
    /// An output that has had a value, from the device or from a write.
    has_value: bool,
}

impl Task<'_> {
    async fn run(&mut self) {
        let mut buffer = vec![0; 1 << 16];
        self.restore();
        self.survey();
        loop {
            self.session.tick(now());
            self.act().await;
            tokio::select! {
                _ = self.socket.readable() => {}
                command = self.context.next() => self.command(command),
                Some(Ok((address, token, result))) = self.compiling.join_next() => {
                    self.session.compiled(address, token, result);
                }
                () = tokio::time::sleep_until(self.session.deadline().into()) => {}
            }
            // Before the timers, so that a daemon that was held up doesn't take waiting answers for lost.
            for _ in 0..BURST {
                let Ok((length, sender)) = self.socket.try_recv_from(&mut buffer) else { break };
                self.datagram(&buffer[..length], sender);
                self.act().await;
            }
            tokio::task::consume_budget().await;
        }
    }

    fn datagram(&mut self, bytes: &[u8], sender: SocketAddr) {
        let decoded = if (sender.ip().to_canonical(), sender.port()) == (self.router.ip(), self.router.port()) {
            let decode = |packet| Reply::decode(&packet, &self.driver.setup.codes).map(|reply| (packet, reply));
            Packet::decode(bytes).and_then(decode).map_err(|error| error.to_string())
        } else {
            Err(format!("datagram from another sender, {sender}"))
        };
        match decoded {
            Ok((packet, reply)) => {
                self.context
                    .trace()
                    .received(bytes, || format!("#{} address {}: {reply:?}", packet.id, packet.address));
                self.session.receive(&packet, reply, now());
            }
            Err(cause) => {
                self.context.trace().received(bytes, || cause.clone());
                self.context.health().count(&cause);
            }
        }
    }

    fn command(&mut self, command: Command<Point>) {
        match command {
            Command::Read(request) => match request.point().read() {
                Some(operation) => self.session.submit(request.point().address(), operation, request, now()),
                None => self.complete(request, Ok(())),
            },
            Command::Write(request, value) => self.write(request, value),
            Command::Started => {}
            Command::Reloaded => {
                let ids: std::collections::HashSet<u64> = self.context.points().iter().map(|bound| bound.id).collect();
                self.shown.retain(|id, _| ids.contains(id));
                self.survey();
            }
            Command::Rescanned(bound) => {
                self.shown.entry(bound.id).or_default().update = None;
                self.survey();
            }
        }
    }

    fn write(&mut self, request: Request<Point>, value: Value) {
        let point = *request.point();
        self.shown.entry(request.bound().id).or_default().has_value = true;
        match (point.parameter, point.module) {
            (Parameter::Ramp, Some((address, target))) => {
                self.last_token += 1;
                let token = self.last_token;
                self.session.submit(Some(address), Operation::Compiling(token), request, now());
                if self.session.alarm(Some(address)).is_none() {
                    self.compiling.spawn_blocking(move || (address, token, compile(&value, &target)));
                }
            }
            _ => match point.write(&value) {
                Ok(Some(operation)) => self.session.submit(point.address(), operation, request, now()),
                Ok(None) => request.reply(self.session.alarm(point.address()).map_or_else(Update::ok, Update::from)),
                Err(alarm) => request.reply(alarm),
            },
        }
    }

    /// Takes the saved settings that a module can't be asked for, or forgets in a reset. Commands are never restored.
    fn restore(&mut self) {
        for bound in self.context.points().iter().filter(|bound| bound.binding.direction == Direction::Output) {
            let operation = bound.record.setpoint().map(|value| bound.point.write(&value));
            if let (Some(address), Some(Ok(Some(Operation::Prefer(preference))))) = (bound.point.address(), operation) {
                self.session.restore(address, preference);
            }
        }
    }

    /// Follows a change in the records or their scans.
    fn survey(&mut self) {
        let points = self.context.points().clone();
        for &address in self.driver.setup.modules.keys() {
            let mut own = points.iter().filter(|bound| bound.point.address() == Some(address));
            let watched = own.any(|bound| bound.point.parameter == Parameter::Current && bound.record.on_interrupt());
            self.session.watch_adc(address, watched);
        }
        points.iter().for_each(|bound| self.publish(bound));
    }

    async fn act(&mut self) {
        while let Some(action) = self.session.next_action() {
            match action {
                Action::Send { to, id, request } => {
                    let bytes = request.encode(to, id, &self.driver.setup.codes);
                    let name = || to.map_or("router".into(), |address| address.to_string());
                    self.context.trace().sent(&bytes, || format!("#{id} {}: {request:?}", name()));
                    if let Err(error) = self.socket.send_to(&bytes, self.router).await {
                        self.session.fail(&self.driver.failure(&error), now());
                    }
                }
                Action::Done(request, result) => self.complete(request, result),
                Action::Changed(address) => self.changed(address),
                Action::Reset(cause) => {
                    self.context.health().fault("reset", &cause);
                    self.context.health().heal("reset");
                }
            }
        }
    }

    fn complete(&mut self, request: Request<Point>, result: Result<(), Alarm>) {
        let point = *request.point();
        let update = match result {
            Err(alarm) => alarm.into(),
            Ok(()) if request.bound().binding.direction == Direction::Input => point
                .show(self.session.state(point.address()))
                .unwrap_or_else(|| Err(Alarm::read("no value yet")))
                .into(),
            Ok(()) => {
                // The record now shows what was written, so a readback is news even if it is the same as before.
                self.shown.entry(request.bound().id).or_default().update = None;
                if point.is_button() { Update::value(Value::Int(0)) } else { Update::ok() }
            }
        };
        request.reply(update);
    }

    fn changed(&mut self, address: Option<Address>) {
        let (health, outage) = (self.context.health().clone(), self.session.outage());
        let life = self.session.state(address).life.clone();
        let lost = matches!(life, Life::Lost(_));
        if self.lost.insert(address.map(Address::number), lost).unwrap_or(false) != lost {
            let part = address.map_or("router".into(), |address| address.to_string());
            match &life {
                // The port's own fault speaks for all its parts.
                Life::Lost(_) if outage.is_some() => drop(self.lost.remove(&address.map(Address::number))),
                Life::Lost(alarm) => health.fault(&part, &alarm.cause),
                _ => health.heal(&part),
            }
        }
        let mut everything = outage != self.outage;
        match &outage {
            // `Context::down` and `up` would clear the alarm of a module that is still silent when the router is back.
            Some(alarm) if everything => health.down(&alarm.cause),
            None if life == Life::Alive && !health.report().connected => {
                self.context.up();
                self.shown.values_mut().for_each(|shown| shown.update = None);
                everything = true;
            }
            _ => {}
        }
        self.outage = outage;
        let points = self.context.points().clone();
        points
            .iter()
            .filter(|bound| everything || bound.point.address() == address)
            .for_each(|bound| self.publish(bound));
    }

    /// Tells a record what has changed for it.
    fn publish(&mut self, bound: &Bound<Point>) {
        let address = bound.point.address();
        let state = self.session.state(address);
        let mut update = match self.session.alarm(address).filter(|_| bound.point.parameter != Parameter::Limits) {
            Some(alarm) => alarm.into(),
            None if state.life == Life::Unknown && bound.point.parameter != Parameter::Limits => return,
            None => bound.point.show(state).map_or_else(Update::ok, Update::from),
        };
        let shown = self.shown.entry(bound.id).or_default();
        if bound.binding.direction == Direction::Input {
            if update == Update::ok() {
                return;
            }
        } else {
            if update.value.is_some() && !std::mem::replace(&mut shown.has_value, true) {
                bound.record.initialize(update.clone());
            }
            if !bound.binding.readback {
                update.value = None;
            }
        }
        if shown.update.as_ref() != Some(&update) {
            shown.update = Some(update.clone());
            bound.record.push(update);
        }
    }
}

fn compile(value: &Value, target: &Target) -> Result<Operation, Alarm> {
    let Value::Array(array) = value else { return Err(Alarm::write("a ramp is an array")) };
    let numbers: Vec<f64> = array.iter().map(|element| element.as_f64().unwrap_or(f64::NAN)).collect();
    let program =
        ramp::pairs(&numbers).map_err(|problem| vec![problem]).and_then(|points| ramp::compile(&points, target));
    program.map(Operation::Upload).map_err(|problems| Alarm::write(problems[0].to_string()))
}
