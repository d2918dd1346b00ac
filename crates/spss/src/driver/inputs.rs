//! States and Events: from the sockets to the records.

use asynd_port::{Alarm, Timestamp};
use tokio::time::Instant;

use super::{News, Task, no_event};
use crate::point::{Channel, Point};
use crate::session::Verdict;
use crate::wire::{self, Fault, Header};

impl Task<'_> {
    pub(super) fn states_news(&mut self, news: News) {
        match news {
            News::Opened => {
                self.states_rules.connected(Instant::now());
                self.commands_socket.hurry();
            }
            News::Failed(alarm) => self.states_down(alarm),
            News::Bytes => {
                if self.outage.is_some() {
                    // What was asked while the port was invalid must be refused before a frame can heal it.
                    self.obey_queue();
                }
                let mut bytes = std::mem::take(&mut self.states_socket.received);
                let result = self.states_frames(&bytes);
                bytes.drain(..bytes.len() - bytes.len() % self.setup.states_size);
                self.states_socket.received = bytes;
                if let Err(fault) = result {
                    self.states_down(fault.into());
                }
            }
        }
    }

    fn states_frames(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        let (now, clock) = (Instant::now(), Timestamp::now());
        for frame in bytes.chunks(self.setup.states_size) {
            let verdict = self.states_rules.judge(frame, now, clock);
            let trace = self.context.trace();
            match verdict.inspect_err(|fault| trace.received(frame, || format!("States: {fault}")))? {
                Verdict::Incomplete => {}
                Verdict::Stopped => trace.received(frame, || "States: the alive counter has not moved".into()),
                Verdict::Valid { header, skew } => {
                    trace.received(frame, || format!("States: alive {}, clock {skew:+.3} s", header.counter));
                    self.states_frame(frame, header, skew);
                }
            }
        }
        Ok(())
    }

    fn states_frame(&mut self, frame: &[u8], header: Header, skew: f64) {
        let alive_before = std::mem::replace(&mut self.alive, header.counter);
        let skew_before = std::mem::replace(&mut self.skew, skew);
        if self.outage.is_some() {
            self.states.store(frame, header.time);
            return self.states_up();
        }
        self.index();
        self.states.update(frame, header.time);
        if alive_before != self.alive {
            self.show_parameter(Point::Alive);
        }
        if skew_before != self.skew {
            self.show_parameter(Point::ClockSkew);
        }
    }

    fn states_up(&mut self) {
        self.outage = None;
        self.context.up();
        self.states_socket.hurry();
        // The last event holds again only if its connection has outlived the fault.
        match self.events_socket.try_next() {
            Some(News::Failed(_)) => self.events_fault = Some(no_event()),
            Some(news) => self.events_news(news),
            None => {}
        }
        self.events_socket.hurry();
        self.settle();
    }

    pub(super) fn states_down(&mut self, alarm: Alarm) {
        self.states_socket.close();
        self.states_rules.disconnected();
        // Closing discards any command that the kernel still holds.
        self.commands_socket.close();
        self.commands_fault = Some(Alarm::comm("no commands connection yet"));
        self.config.disconnected();
        self.context.health().down(&alarm.cause);
        self.config_writes.drain(..).for_each(|request| request.reply(alarm.clone()));
        self.outage = Some(alarm);
        self.settle();
    }

    fn settle(&mut self) {
        self.early_reads.take().into_iter().flatten().for_each(|request| self.answer(request));
        self.refresh();
    }

    /// Takes the port down if the PLC is overdue.
    pub(super) fn watch_states(&mut self) {
        let now = Instant::now();
        if self.states_rules.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        // If it is this process that was held up, the frames are waiting.
        if let Some(news) = self.states_socket.try_next() {
            self.states_news(news);
        }
        if let Err(fault) = self.states_rules.check(now) {
            self.states_down(fault.into());
        }
    }

    pub(super) fn events_news(&mut self, news: News) {
        match news {
            News::Opened => {
                self.event_counter.connected();
                self.events_fault = Some(no_event());
                self.context.health().heal(Channel::Events.key());
            }
            News::Failed(alarm) => self.events_fault = Some(self.side_fault(Channel::Events, &alarm.cause)),
            News::Bytes => {
                let mut bytes = std::mem::take(&mut self.events_socket.received);
                let result = self.event_frames(&bytes);
                bytes.drain(..bytes.len() - bytes.len() % self.setup.events_size);
                self.events_socket.received = bytes;
                if let Err(fault) = result {
                    self.events_socket.close();
                    self.events_fault = Some(self.side_fault(Channel::Events, &fault.to_string()));
                }
            }
        }
        self.refresh();
    }

    fn event_frames(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.index();
        for frame in bytes.chunks(self.setup.events_size) {
            let trace = self.context.trace();
            let checked = wire::event(frame, self.setup.events_size);
            let checked = checked.inspect_err(|fault| trace.received(frame, || format!("Event: {fault}")));
            let Some(Header { counter, time }) = checked? else { break };
            trace.received(frame, || format!("Event {counter} at {:.3}", time.unix()));
            let missing = self.event_counter.count(counter);
            if missing > 0 {
                self.context.health().count(&format!("events lost: {missing} before frame {counter}"));
                self.show_parameter(Point::EventsLost);
            }
            self.events_fault = None;
            if self.shown[Channel::Events as usize].is_none() {
                self.events.update(frame, time);
            } else {
                self.events.store(frame, time);
                self.refresh();
            }
        }
        Ok(())
    }
}
