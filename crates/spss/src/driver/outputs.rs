//! Config and Commands: from the records to the sockets.

use asynd_port::{Alarm, Bound, Request, Update, Value};
use tokio::time::Instant;

use super::{News, Task};
use crate::place::Place;
use crate::point::{Channel, Point};
use crate::session::Commands;

impl Task<'_> {
    pub(super) fn write(&mut self, request: Request<Point>, value: &Value) {
        match *request.point() {
            Point::Data(Channel::Config, place) => self.write_config(request, place, value),
            Point::Data(Channel::Commands, place) => {
                let alarm = self.press(place, value).err();
                request.reply(Update { alarm, ..Update::value(0) });
            }
            _ => request.reply(Alarm::write("this parameter can only be read")),
        }
    }

    fn write_config(&mut self, request: Request<Point>, place: Place, value: &Value) {
        let bound = request.bound().clone();
        if !self.context.started() {
            return request.reply(self.preset(&bound, place, value));
        }
        if self.outage.is_none() && self.unfit.iter().any(|(id, _)| *id == bound.id) {
            let result = self.config.preset(place, value);
            self.unfit.retain(|(id, _)| *id != bound.id || result.is_err());
            request.reply(result);
            self.report_unfit();
            self.refresh();
            if !self.unfit.is_empty() {
                self.show(&bound);
            }
            return;
        }
        match self.alarm(Channel::Config).cloned().map_or_else(|| self.config.stage(place, value), Err) {
            Ok(()) => self.config_writes.push(request),
            Err(alarm) => request.reply(alarm),
        }
    }

    /// Takes an output's first value.
    fn preset(&mut self, bound: &Bound<Point>, place: Place, value: &Value) -> Result<(), Alarm> {
        self.unfit.retain(|(id, _)| *id != bound.id);
        let result = self.config.preset(place, value);
        if let Err(alarm) = &result
            && !self.config.ever_sent()
            && self.config.value(place).is_none()
        {
            self.unfit.push((bound.id, Alarm::write(format!("Config held: {}: {alarm}", bound.binding.record))));
        }
        result
    }

    pub(super) fn report_unfit(&self) {
        match self.unfit.first() {
            Some((_, alarm)) => self.context.health().fault(Channel::Config.key(), &alarm.cause),
            None => self.context.health().heal(Channel::Config.key()),
        }
    }

    /// Makes a new Config output and the block agree. Bits that have a value keep it: a reload is not a write.
    pub(super) fn meet_output(&mut self, bound: &Bound<Point>, place: Place, reloaded: bool) {
        let mut update = Update::ok();
        match self.config.value(place) {
            Some(in_force) if reloaded => {
                self.adopted.insert(bound.id);
                update = in_force.into();
            }
            Some(_) => {}
            None => {
                self.config.reserve(place);
                if let Some(value) = bound.record.setpoint() {
                    update = self.preset(bound, place, &value).into();
                }
            }
        }
        let alarm = self.alarm(Channel::Config).cloned().or(update.alarm);
        bound.record.push(Update { alarm, ..update });
    }

    fn press(&mut self, place: Place, value: &Value) -> Result<(), Alarm> {
        // `PINI` restores a state, and a command is none.
        if !self.context.started() {
            return Ok(());
        }
        if let Some(news) = self.commands_socket.try_next() {
            self.commands_news(news);
        }
        if let Some(alarm) = self.alarm(Channel::Commands) {
            return Err(alarm.clone());
        }
        if Commands::presses(value)? { self.send_commands(Some(place), Instant::now()) } else { Ok(()) }
    }

    fn send_commands(&mut self, pressed: Option<Place>, now: Instant) -> Result<(), Alarm> {
        let frame = self.commands.frame(pressed, now);
        let result = self.commands_socket.send(frame);
        match &result {
            Ok(()) => self.context.trace().sent(frame, || match pressed {
                Some(place) => format!("Commands: byte {}", place.offset),
                None => "Commands: none".into(),
            }),
            Err(alarm) => self.commands_news(News::Failed(alarm.clone())),
        }
        result
    }

    pub(super) fn commands_news(&mut self, news: News) {
        match news {
            News::Opened => {
                // A command from before the connection must be refused, not sent late.
                self.obey_queue();
                if self.commands_socket.is_open() {
                    self.commands_fault = None;
                    self.context.health().heal(Channel::Commands.key());
                }
            }
            // The PLC has nothing to say here; reading only notices the end.
            News::Bytes => self.commands_socket.received.clear(),
            News::Failed(alarm) => self.commands_fault = Some(self.side_fault(Channel::Commands, &alarm.cause)),
        }
        self.refresh();
    }

    pub(super) fn config_due(&self, now: Instant) -> Option<Instant> {
        self.config.due(now).filter(|_| self.context.started() && self.alarm(Channel::Config).is_none())
    }

    pub(super) fn commands_due(&self, now: Instant) -> Option<Instant> {
        self.alarm(Channel::Commands).is_none().then(|| self.commands.due(now))
    }

    pub(super) fn send_due(&mut self, now: Instant) {
        if self.config_due(now).is_some_and(|due| due <= now) {
            self.send_config(now);
        }
        if self.commands_due(now).is_some_and(|due| due <= now) {
            // No record waits for this frame, and a failure has alarmed them all.
            let _ = self.send_commands(None, now);
        }
    }

    fn send_config(&mut self, now: Instant) {
        if let Err(alarm) = self.states_socket.send(self.config.bytes()) {
            return self.states_down(alarm);
        }
        self.context.trace().sent(self.config.bytes(), || "Config".into());
        self.config.sent(now);
        for request in self.config_writes.drain(..) {
            let place = request.point().place().filter(|_| self.adopted.remove(&request.bound().id));
            let value = place.and_then(|place| self.config.value(place)?.ok());
            request.reply(Update { value, ..Update::ok() });
        }
    }
}
