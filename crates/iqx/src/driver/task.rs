//! The loop that joins model, bus, records and clock.

use std::collections::HashMap;
use std::time::Duration;

use asynd_port::{Alarm, Bound, Command, Context, Direction, Request, Severity, Update, Value};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::etherbone::Etherbone;
use super::point::{Point, fit};
use super::saver::{Generation, Saver};
use super::wiring::Wiring;
use crate::config::{Bus, Setup};
use crate::session::{CYCLE, Model, Saved, Ticket, Time};
use crate::wire::{Fault, Transfer};

/// Commands taken between two transfers. Enough that an emergency never waits long, too few to hold up the cycle.
const COMMANDS_AT_ONCE: usize = 64;

enum Carrier {
    Etherbone(Etherbone),
    Records(Vec<Wiring>),
}

#[derive(Default)]
struct Cycles {
    /// When the next one should begin. Always a whole number of periods, so that they don't drift.
    due: Time,
    begun: i64,
    missed: i64,
    late: Duration,
    late_max: Duration,
}

impl Cycles {
    fn begin(&mut self, now: Time) {
        self.late = now.saturating_sub(self.due);
        self.late_max = self.late_max.max(self.late);
        let skipped = (self.late.as_nanos() / CYCLE.as_nanos()) as u32;
        self.due += CYCLE * (skipped + 1);
        self.begun += 1;
        self.missed += i64::from(skipped);
    }
}

// A record has one request open at most, which bounds each list of requests here.
pub struct Task<'a> {
    setup: &'a Setup,
    context: &'a mut Context<Point>,
    model: Model,
    carrier: Carrier,
    saver: Saver<'a>,
    epoch: Instant,
    cycles: Cycles,
    /// Requests that came before the first attempt to read their device.
    early: Vec<(Request<Point>, Option<Value>)>,
    /// Writes that the model has not answered.
    open: HashMap<Ticket, Request<Point>>,
    /// Writes that are in force, and complete once this generation is on disk.
    unsaved: Vec<(Generation, Request<Point>)>,
    /// What each record last got, by the id of its point.
    shown: HashMap<u64, Update>,
    /// Each device's problem, as the port's health knows it.
    problems: Vec<Option<String>>,
    outage: Option<String>,
    /// Whether anything has happened since the records were last brought up to date.
    changed: bool,
}

impl<'a> Task<'a> {
    pub fn new(setup: &'a Setup, memory: &'a Mutex<Option<Saved>>, context: &'a mut Context<Point>) -> Self {
        let health = context.health().clone();
        let (mut saver, saved) = Saver::open(context.store().cloned(), memory, health.clone());
        let model = Model::new(setup, &saved);
        saver.save(model.saved(), false);
        let carrier = match &setup.bus {
            Bus::Etherbone(gateway) => {
                Carrier::Etherbone(Etherbone::new(gateway.clone(), setup.timeout, health, context.trace().clone()))
            }
            Bus::Records => {
                let wiring = find_wiring(setup, context);
                let restored = |(index, wiring)| Some((wiring, model.restored_word(index)?));
                wiring.iter().enumerate().filter_map(restored).for_each(|(wiring, word)| Wiring::prime(wiring, word));
                Carrier::Records(wiring)
            }
        };
        Self {
            setup,
            context,
            model,
            carrier,
            saver,
            epoch: Instant::now(),
            cycles: Cycles::default(),
            early: Vec::new(),
            open: HashMap::new(),
            unsaved: Vec::new(),
            shown: HashMap::new(),
            problems: vec![None; setup.devices.len()],
            outage: None,
            changed: true,
        }
    }

    pub async fn run(mut self) {
        loop {
            self.take_commands();
            let now = self.epoch.elapsed();
            if now >= self.cycles.due && self.model.cycle_done() {
                // A bus that is never idle must not keep the records from being served.
                self.publish();
                self.cycles.begin(now);
                self.model.begin_cycle(now);
                self.changed = true;
            }
            match self.model.next(self.epoch.elapsed()) {
                Some((index, transfer)) => self.carry(index, transfer).await,
                None => self.rest().await,
            }
        }
    }

    async fn rest(&mut self) {
        self.publish();
        let wake = self.model.deadline().map_or(self.cycles.due, |deadline| deadline.min(self.cycles.due));
        tokio::select! {
            () = sleep_until(self.epoch + wake) => {}
            () = self.saver.news() => self.complete_saved(),
            command = self.context.next() => self.take(command),
        }
    }

    async fn carry(&mut self, index: usize, transfer: Transfer) {
        let (spec, was_online) = (&self.setup.devices[index], self.model.online(index));
        let outcome = match &mut self.carrier {
            Carrier::Etherbone(bus) => bus.carry(spec, transfer).await,
            Carrier::Records(wiring) => {
                let outcome = wiring[index].carry(spec, transfer);
                self.context.trace().sent(&[], || format!("{} {transfer:X?}: {outcome:X?}", spec.name));
                // Nothing on this bus waits, and the lane may serve other ports.
                tokio::task::coop::consume_budget().await;
                outcome
            }
        };
        // A failed poll is counted as the device's problem.
        if let (Err(Fault::Timeout(cause)), true) = (&outcome, was_online && transfer != Transfer::Poll) {
            self.context.health().count(&format!("{}: {cause}", spec.name));
        }
        if self.model.outage().is_some() && transfer == Transfer::Poll {
            // What was asked while the bus was down must not reach a card now.
            self.take_commands();
        }
        self.model.complete(self.epoch.elapsed(), outcome);
        self.changed = true;
        for (request, value) in std::mem::take(&mut self.early) {
            self.serve(request, value);
        }
        self.collect_answers();
    }

    fn take_commands(&mut self) {
        for _ in 0..COMMANDS_AT_ONCE {
            let Some(command) = self.context.try_next() else { return };
            self.take(command);
        }
    }

    fn take(&mut self, command: Command<Point>) {
        match command {
            Command::Read(request) => self.serve(request, None),
            Command::Write(request, value) => {
                self.serve(request, Some(value));
                self.changed = true;
                self.collect_answers();
            }
            Command::Started => {}
            Command::Reloaded => {
                if let Carrier::Records(wiring) = &mut self.carrier {
                    *wiring = find_wiring(self.setup, self.context);
                }
                let mut before = std::mem::take(&mut self.shown);
                self.shown = self.context.points().iter().filter_map(|bound| before.remove_entry(&bound.id)).collect();
                self.changed = true;
            }
            Command::Rescanned(bound) => {
                self.shown.remove(&bound.id);
                self.changed = true;
            }
        }
    }

    fn serve(&mut self, request: Request<Point>, write: Option<Value>) {
        let (point, ticket) = (*request.point(), Ticket(request.bound().id));
        if matches!(point, Point::Device(index, _) if !self.model.tried(index)) {
            return self.early.push((request, write));
        }
        let Some(value) = write else {
            let update = self.view(request.bound());
            return request.reply(update);
        };
        match (point, value.as_f64()) {
            (Point::Device(index, property), Some(number)) => self.model.write(ticket, index, property, number),
            // Any doubt about the value is settled on the safe side.
            (Point::Emergency, number) if number != Some(0.0) => {
                for (request, _) in self.early.extract_if(.., |(_, write)| write.is_some()) {
                    request.reply(Alarm::write("cancelled by an emergency"));
                }
                self.model.emergency(ticket);
            }
            (Point::Emergency, _) if self.model.read_emergency().value == Some(true.into()) => {
                return self.refuse(request, Alarm::write("only each device's RESET or INIT ends it"));
            }
            (Point::Emergency, _) => return self.accept(request),
            _ => return self.refuse(request, Alarm::write("not a number")),
        }
        self.open.insert(ticket, request);
    }

    fn collect_answers(&mut self) {
        let mut accepted = Vec::new();
        for (ticket, result) in self.model.take_answers() {
            match (self.open.remove(&ticket), result) {
                (Some(request), Ok(())) => accepted.push(request),
                (Some(request), Err(alarm)) => self.refuse(request, alarm),
                (None, _) => {}
            }
        }
        if !accepted.is_empty() || !self.open.is_empty() {
            let generation = self.saver.save(self.model.saved(), !accepted.is_empty());
            self.unsaved.extend(accepted.into_iter().map(|request| (generation, request)));
        }
        self.complete_saved();
    }

    fn complete_saved(&mut self) {
        for (generation, request) in std::mem::take(&mut self.unsaved) {
            match self.saver.result(generation) {
                Some(Ok(())) => self.accept(request),
                // Undoing the write would move the supply a second time, and could undo an emergency.
                Some(Err(cause)) => self.refuse(request, Alarm::write(format!("in force, but not saved: {cause}"))),
                None => self.unsaved.push((generation, request)),
            }
        }
    }

    fn accept(&mut self, request: Request<Point>) {
        let mut update = self.view(request.bound());
        // An INVALID reply would say "refused" of a value that the model keeps and will send. It follows as news.
        update.alarm.iter_mut().for_each(|alarm| alarm.severity = alarm.severity.min(Severity::Major));
        self.shown.insert(request.bound().id, update.clone());
        self.changed = true;
        request.reply(update);
    }

    /// The refusal's alarm stays on the record until the model has news for it.
    fn refuse(&mut self, request: Request<Point>, alarm: Alarm) {
        let update = self.view(request.bound());
        self.shown.insert(request.bound().id, update.clone());
        request.reply(update.with_alarm(alarm));
    }

    fn view(&self, bound: &Bound<Point>) -> Update {
        let update = match bound.point {
            Point::Device(index, property) => self.model.read(index, property, bound.binding.direction),
            Point::Emergency => self.model.read_emergency(),
            Point::Cycles => Update::value(self.cycles.begun),
            Point::CyclesMissed => Update::value(self.cycles.missed),
            Point::CycleLate => Update::value(self.cycles.late.as_secs_f64()),
            Point::CycleLateMax => Update::value(self.cycles.late_max.as_secs_f64()),
        };
        fit(update, &bound.binding)
    }

    /// Brings the store, the port's health and the records up to date.
    fn publish(&mut self) {
        if !std::mem::take(&mut self.changed) {
            return;
        }
        self.saver.save(self.model.saved(), false);
        self.report_health();
        for bound in self.context.points().clone().iter() {
            // Its reply will bring the value; one from before the write would make the record jump back.
            let writing = self.open.contains_key(&Ticket(bound.id)) && bound.binding.direction == Direction::Output;
            let update = self.view(bound);
            if !writing && self.shown.get(&bound.id) != Some(&update) {
                bound.record.push(update.clone());
                self.shown.insert(bound.id, update);
            }
        }
    }

    /// Goes to `Health` and not to `Context::down`, which would also alarm `STATE`, `ONLINE` and the cycle's figures.
    fn report_health(&mut self) {
        let (health, mut devices) = (self.context.health(), 0..self.setup.devices.len());
        let (any_online, any_tried) =
            (devices.clone().any(|index| self.model.online(index)), devices.any(|index| self.model.tried(index)));
        let outage = match (self.model.outage(), &self.carrier) {
            (Some(alarm), _) => Some(alarm.cause.to_string()),
            (None, Carrier::Records(_)) if any_tried && !any_online => Some("no device's records are valid".to_owned()),
            _ => None,
        };
        match &outage {
            Some(cause) if outage != self.outage => health.down(cause),
            None if any_tried => health.up(),
            _ => {}
        }
        self.outage = outage;
        for (index, (spec, known)) in self.setup.devices.iter().zip(&mut self.problems).enumerate() {
            let problem = self.model.problem(index);
            if self.outage.is_none() && problem != *known {
                match &problem {
                    Some(cause) => health.fault(&spec.name, cause),
                    None => health.heal(&spec.name),
                }
                *known = problem;
            }
        }
    }
}

fn find_wiring(setup: &Setup, context: &Context<Point>) -> Vec<Wiring> {
    setup.devices.iter().map(|spec| Wiring::find(spec, context.records().as_ref())).collect()
}
