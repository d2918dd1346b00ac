//! The port's task: one loop over three sockets, the records' requests and a timer.

mod image;
mod inputs;
mod outputs;
mod socket;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use asynd_port::{
    Alarm, Bind, Binding, Bound, Command, Context, Diagnostic, Direction, Driver, Request, Status, Update,
};
use tokio::time::Instant;

use self::image::Image;
use self::socket::{News, Socket};
use crate::config::Setup;
use crate::point::{self, Channel, Point};
use crate::session::{Commands, ConfigBlock, EventCounter, States};

/// How long the timer is set for while nothing is due.
const IDLE: Duration = Duration::from_secs(3600);

pub struct Spss(pub Setup);

impl Driver for Spss {
    type Point = Point;
    const KIND: &'static str = "spss";

    fn endpoint(&self) -> String {
        self.0.states.to_string()
    }

    /// Channels that are left out keep their names, so that a link to one is told which key is missing.
    fn link_ports(&self) -> Vec<String> {
        let Setup { name, states_link, commands_link, events_link, .. } = &self.0;
        [states_link, commands_link, events_link].into_iter().filter(|link| *link != name).cloned().collect()
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        point::bind(&self.0, binding)
    }

    fn check(&self, points: &[(&Binding, &Point)], _: &dyn Fn(&str) -> bool) -> Vec<(Option<usize>, Diagnostic)> {
        point::overlaps(&self.0, points)
    }

    async fn run(&self, context: &mut Context<Point>) {
        Task::new(&self.0, context).run().await;
    }
}

/// The task keeps the alarms itself, since each channel has its own and `PINI` writes must pass while all are down.
struct Task<'a> {
    setup: &'a Setup,
    context: &'a mut Context<Point>,
    /// The ids of the points that the task has met.
    known: HashSet<u64>,
    /// The records with `ALIVE`, `CLOCK_SKEW` or `EVENTS_LOST`.
    parameters: Vec<Arc<Bound<Point>>>,
    /// Whether the images' watchers are out of date.
    reindex: bool,
    /// The alarm that each channel's records were last given.
    shown: [Option<Alarm>; 4],
    /// Reads that wait for the outcome of the very first attempt, so that `PINI` inputs get a value.
    early_reads: Option<Vec<Request<Point>>>,

    states_socket: Socket,
    states_rules: States,
    states: Image,
    /// Why States is invalid, and with it every other channel.
    outage: Option<Alarm>,
    alive: u16,
    skew: f64,

    config: ConfigBlock,
    /// Writes that complete when the next block is sent.
    config_writes: Vec<Request<Point>>,
    /// Outputs whose first value doesn't fit. No block is sent while there is one, as it would carry a zero instead.
    unfit: Vec<(u64, Alarm)>,
    /// Outputs that a reload has given the block's value, perhaps while a write of theirs was in the queue.
    adopted: HashSet<u64>,

    commands_socket: Socket,
    commands: Commands,
    commands_fault: Option<Alarm>,

    events_socket: Socket,
    event_counter: EventCounter,
    events: Image,
    events_fault: Option<Alarm>,
}

impl<'a> Task<'a> {
    fn new(setup: &'a Setup, context: &'a mut Context<Point>) -> Self {
        let starting = Some(Alarm::comm("no States frame yet"));
        Self {
            setup,
            context,
            known: HashSet::new(),
            parameters: Vec::new(),
            reindex: true,
            shown: Channel::ALL.map(|_| starting.clone()),
            early_reads: Some(Vec::new()),
            states_socket: Socket::new(Some(setup.states.clone()), setup.config_size),
            states_rules: States::new(setup),
            states: Image::new(setup.states_size),
            outage: starting,
            alive: 0,
            skew: 0.0,
            config: ConfigBlock::new(setup.config_size, setup.send_interval),
            config_writes: Vec::new(),
            unfit: Vec::new(),
            adopted: HashSet::new(),
            commands_socket: Socket::new(setup.commands.clone(), setup.commands_size),
            commands: Commands::new(setup.commands_size, setup.send_interval),
            commands_fault: Some(Alarm::comm("no commands connection yet")),
            events_socket: Socket::new(setup.events.clone(), 0),
            event_counter: EventCounter::default(),
            events: Image::new(setup.events_size),
            events_fault: Some(no_event()),
        }
    }

    async fn run(mut self) {
        // After a panic the task begins again, with `Started` long past.
        if self.context.started() {
            self.meet_points(false);
        }
        let mut timer = std::pin::pin!(tokio::time::sleep(IDLE));
        loop {
            let (valid, connected) = (self.outage.is_none(), self.states_socket.is_open());
            tokio::select! {
                command = self.context.next() => {
                    self.watch_states();
                    self.obey(command);
                    self.obey_queue();
                }
                news = self.states_socket.next() => self.states_news(news),
                news = self.commands_socket.next(), if connected => self.commands_news(news),
                // While States is invalid, events wait in the socket and in the PLC.
                news = self.events_socket.next(), if valid => self.events_news(news),
                () = &mut timer => {}
            }
            self.watch_states();
            let now = Instant::now();
            self.send_due(now);
            let due = [self.states_rules.deadline(), self.config_due(now), self.commands_due(now)];
            let due = due.into_iter().flatten().min().unwrap_or(now + IDLE);
            if due != timer.deadline() {
                timer.as_mut().reset(due);
            }
        }
    }

    fn obey(&mut self, command: Command<Point>) {
        match command {
            Command::Read(request) => match &mut self.early_reads {
                Some(waiting) if request.point().channel().is_some() => waiting.push(request),
                _ => self.answer(request),
            },
            Command::Write(request, value) => self.write(request, &value),
            Command::Started => self.meet_points(false),
            Command::Reloaded if self.context.started() => self.meet_points(true),
            Command::Reloaded => self.reindex = true,
            Command::Rescanned(bound) => {
                self.reindex = true;
                if bound.binding.direction == Direction::Input && self.early_reads.is_none() {
                    self.show(&bound);
                }
            }
        }
    }

    /// Takes the commands that wait now. A reply may cause another request, so the count has a bound.
    fn obey_queue(&mut self) {
        for _ in 0..=self.context.points().len() {
            let Some(command) = self.context.try_next() else { return };
            self.obey(command);
        }
    }

    fn answer(&self, request: Request<Point>) {
        let update = self.current(*request.point());
        request.reply(update);
    }

    /// Brings the points that are new up to date.
    fn meet_points(&mut self, reloaded: bool) {
        let points = self.context.points().clone();
        let before = std::mem::replace(&mut self.known, points.iter().map(|bound| bound.id).collect());
        self.unfit.retain(|(id, _)| self.known.contains(id));
        self.adopted.retain(|id| self.known.contains(id));
        self.reindex = true;
        for bound in points.iter().filter(|bound| !before.contains(&bound.id)) {
            match bound.point {
                Point::Data(Channel::Config, place) => self.meet_output(bound, place, reloaded),
                // Up to now only the first frame or fault can have reached the inputs, and it has reached all.
                Point::Data(Channel::States | Channel::Events, _) | Point::Alive | Point::ClockSkew if !reloaded => {}
                _ => self.show(bound),
            }
        }
        self.report_unfit();
        self.refresh();
    }

    fn index(&mut self) {
        if std::mem::take(&mut self.reindex) {
            let points = self.context.points();
            self.states.index(Channel::States, points);
            self.events.index(Channel::Events, points);
            let watching = |bound: &&Arc<Bound<Point>>| bound.point.place().is_none() && bound.record.on_interrupt();
            self.parameters = points.iter().filter(watching).cloned().collect();
        }
    }

    fn alarm(&self, channel: Channel) -> Option<&Alarm> {
        self.outage.as_ref().or(match channel {
            Channel::States => None,
            Channel::Config => self.unfit.first().map(|(_, alarm)| alarm),
            Channel::Commands => self.commands_fault.as_ref(),
            Channel::Events => self.events_fault.as_ref(),
        })
    }

    /// What a point's record should show now.
    fn current(&self, point: Point) -> Update {
        match (point, point.channel().and_then(|channel| self.alarm(channel)).cloned()) {
            (Point::Data(Channel::Commands, _), alarm) => Update { alarm, ..Update::value(0) },
            (_, Some(alarm)) => alarm.into(),
            (Point::Data(Channel::States, place), _) => self.states.read(place),
            (Point::Data(Channel::Events, place), _) => self.events.read(place),
            (Point::Data(Channel::Config, _), _) => Update::ok(),
            (Point::Alive, _) => Update::value(i64::from(self.alive)).at(self.states.time()),
            (Point::ClockSkew, _) => Update::value(self.skew).at(self.states.time()),
            (Point::EventsLost, _) => Update::value(self.event_counter.lost() as i64),
        }
    }

    fn show(&self, bound: &Bound<Point>) {
        let update = self.current(bound.point);
        if update.alarm.is_some() || bound.binding.direction == Direction::Output || bound.record.on_interrupt() {
            bound.record.push(update);
        }
    }

    fn show_parameter(&self, point: Point) {
        self.parameters.iter().filter(|bound| bound.point == point).for_each(|bound| self.show(bound));
    }

    /// Tells all records of each channel whose alarm has come, changed or gone.
    fn refresh(&mut self) {
        for channel in Channel::ALL {
            let alarm = self.alarm(channel).cloned();
            if self.shown[channel as usize] != alarm {
                self.shown[channel as usize] = alarm;
                let points = self.context.points().iter();
                points.filter(|bound| bound.point.channel() == Some(channel)).for_each(|bound| self.show(bound));
            }
        }
    }

    /// Reports the failure of the commands or events connection, and gives the alarm for its records.
    fn side_fault(&self, channel: Channel, cause: &str) -> Alarm {
        let cause = format!("{cause} ({})", channel.key());
        // A fault of States is the greater news, and must stay in `FAULT`.
        if self.outage.is_none() {
            self.context.health().fault(channel.key(), &cause);
        }
        Alarm::comm(cause)
    }
}

/// The PLC sends events only on a change, and may have restarted while there was no connection.
fn no_event() -> Alarm {
    Alarm::invalid(Status::Udf, "no event since connecting")
}
