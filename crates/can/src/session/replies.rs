//! What a reply or a silence means, and to which command it belongs.

use std::time::Duration;

use asynd_port::Alarm;
use tokio::time::Instant;

use super::subscriptions::State;
use super::{Action, BusOff, Job, Line, Outstanding, PROBE_PAUSE, Part, Session, Unanswered};
use crate::wire::{Command, ErrorKind, Filter, Form, Frame, GatewayError, MAX_LINE, Message};

/// Added to the pause that the gateway states, whose clock is coarse.
const PAUSE_MARGIN: Duration = Duration::from_secs(1);

impl<R, W: PartialEq> Session<R, W> {
    pub fn receive(&mut self, message: Message, now: Instant) {
        if let Some(outstanding) = &mut self.outstanding {
            outstanding.error_begun &= !matches!(message, Message::Error(_) | Message::Chatter);
            outstanding.lost_line |= matches!(message, Message::Damaged | Message::TooLong);
        }
        // Other text proves nothing: a terminal server may print a greeting, or its reason for hanging up.
        if matches!(message, Message::Frame(..) | Message::Acknowledged | Message::Error(_)) {
            self.last_heard = Some(now);
            self.go_up();
        }
        self.unanswered.retain(|write| write.until > now);
        match message {
            Message::Frame(form, frame) => self.frame(form, frame, now),
            Message::Acknowledged => self.acknowledged(),
            Message::Error(error) => self.error(error, now),
            Message::Chatter => {}
            Message::Damaged => self.actions.push_back(Action::Count("damaged line from the gateway".into())),
            Message::TooLong => self.actions.push_back(Action::Count(format!("line longer than {MAX_LINE} bytes"))),
        }
    }

    /// The start of an error line has come. At 38400 baud the rest can take most of the window.
    pub fn error_begins(&mut self) {
        if let Some(Outstanding { job: Job::Write(write), sent, deadline, error_begun, .. }) = &mut self.outstanding {
            (*deadline, *error_begun) = ((*deadline).max(*sent + write.timeout), true);
        }
    }

    fn frame(&mut self, form: Form, frame: Frame, now: Instant) {
        let earlier = std::mem::replace(&mut self.twin, (form == Form::Mailbox).then_some(frame));
        if form == Form::Canr && earlier == Some(frame) {
            return;
        }
        let subscribed = self.subscriptions.note(frame.id, now);
        let answers =
            |outstanding: &mut Outstanding<R, W>| matches!(&outstanding.job, Job::Read(read) if read.id == frame.id);
        let mut requests = Vec::new();
        if let Some(Outstanding { job: Job::Read(read), .. }) = self.outstanding.take_if(answers) {
            requests = read.requests;
            self.heal(Part::Read(frame.id));
            // A controller that has stopped sending may still receive, so only a true answer shows that it sends.
            if !subscribed {
                self.bus_off = None;
            }
        }
        self.bus_off.take_if(|bus_off| bus_off.deaf);
        if self.bus_off.is_none() {
            self.heal(Part::Bus);
        }
        self.actions.push_back(Action::Frame(frame, requests));
    }

    fn acknowledged(&mut self) {
        self.acknowledges = true;
        // The gateway answers in order, so an earlier write that is still unanswered comes first.
        if self.unanswered.pop_front().is_some() {
            self.outstanding.iter_mut().for_each(|outstanding| outstanding.ceded_ack = true);
        } else if let Some(Outstanding { job: Job::Write(write), .. }) =
            self.outstanding.take_if(|outstanding| matches!(outstanding.job, Job::Write(_)))
        {
            self.written(write.frame, write.request);
        }
    }

    fn written(&mut self, frame: Frame, request: R) {
        self.bus_off = None;
        self.heal(Part::Write(frame.id));
        self.heal(Part::Bus);
        self.actions.push_back(Action::Written(request));
    }

    fn error(&mut self, error: GatewayError, now: Instant) {
        let culprit = self.outstanding.take_if(|outstanding| caused(&outstanding.command, &error));
        if matches!(error.kind, ErrorKind::AlreadySubscribed | ErrorKind::NotSubscribed) {
            self.confirms |= error.kind == ErrorKind::AlreadySubscribed;
            if let Some(Outstanding { job: Job::Subscribe { filter, .. }, .. }) = culprit {
                self.confirmed(filter);
            }
            return;
        }
        let cause = error.summary();
        let stops_sending = matches!(error.kind, ErrorKind::BusOff | ErrorKind::ErrorPassive);
        // Where every write gets a reply, an error that quotes nothing may well be the one that is still missing.
        let may_be_late = culprit.is_none() || (self.acknowledges && error.quotation.is_none());
        let late = (self.unanswered.iter())
            .rposition(|write| may_be_late && caused(&Command::Send(write.frame), &error))
            .and_then(|index| self.unanswered.remove(index));
        if culprit.is_none() && late.is_none() && !stops_sending {
            self.actions.push_back(Action::Count(cause.to_owned()));
        }
        if let Some(Unanswered { frame, writer, .. }) = late {
            self.fault(Part::Write(frame.id), format!("{}: {cause}", Command::Send(frame).describe()));
            self.actions.extend(writer.map(|writer| Action::FailLate(writer, Alarm::write(cause))));
        }
        if let Some(Outstanding { command, job, .. }) = culprit {
            let alarm = if matches!(job, Job::Write(_)) { Alarm::write(cause) } else { Alarm::read(cause) };
            self.fail(command, job, alarm);
        }
        if stops_sending {
            self.bus_went_off(&error, now);
        }
        self.actions.push_back(Action::Error(error));
    }

    /// From here on silence no longer means that a frame was sent.
    fn bus_went_off(&mut self, error: &GatewayError, now: Instant) {
        let hold = error.stated_pause().map_or(self.config.bus_off_hold, |pause| pause + PAUSE_MARGIN);
        let refusal = Alarm::write(error.summary());
        if let Some(Outstanding { command, job, .. }) =
            self.outstanding.take_if(|outstanding| matches!(outstanding.job, Job::Write(_)))
        {
            self.fail(command, job, refusal.clone());
        }
        self.fail_waiting_writes(&refusal);
        self.fault(Part::Bus, error.summary().to_owned());
        let deaf = error.kind == ErrorKind::BusOff;
        let earlier = self.bus_off.replace(BusOff { until: now + hold, refusal, deaf });
        if deaf && !earlier.is_some_and(|earlier| earlier.deaf) {
            let stale = |filter| Action::Stale(filter, Alarm::comm(error.summary()));
            self.actions.extend(self.subscriptions.filters().map(stale));
        }
    }

    fn fail(&mut self, command: Command, job: Job<R, W>, alarm: Alarm) {
        let cause = format!("{}: {}", command.describe(), alarm.cause);
        match job {
            Job::Read(read) => {
                self.fault(Part::Read(read.id), cause);
                self.actions.extend(read.requests.into_iter().map(|request| Action::Fail(request, alarm.clone())));
            }
            Job::Write(write) => {
                self.fault(Part::Write(write.frame.id), cause);
                self.actions.push_back(Action::Fail(write.request, alarm));
            }
            Job::Subscribe { filter, .. } if self.subscriptions.state(filter).is_some() => {
                self.subscriptions.set(filter, State::Refused);
                self.fault(Part::Subscription(filter), cause);
                self.actions.push_back(Action::Stale(filter, alarm));
            }
            Job::Subscribe { .. } | Job::Unsubscribe => self.actions.push_back(Action::Count(cause)),
        }
    }

    fn confirmed(&mut self, filter: Filter) {
        // HadCon2 notes a subscription before it looks for a mailbox, so it also "has" one that it refused.
        if self.subscriptions.state(filter) != Some(State::Refused) {
            self.subscriptions.set(filter, State::Placed);
        }
        if std::mem::take(&mut self.doubted) {
            self.actions.push_back(Action::Count("the gateway lost its subscriptions".into()));
        }
    }

    pub(super) fn expire(&mut self, outstanding: Outstanding<R, W>, now: Instant) {
        let Outstanding { command, job, sent, error_begun, lost_line, ceded_ack, .. } = outstanding;
        let heard = self.last_heard.is_some_and(|time| time > sent);
        match job {
            Job::Read(ref read) => {
                let alarm = Alarm::timeout(format!("no answer from {}", read.id));
                self.fail(command, job, alarm);
                if self.confirms && !heard && self.line == Line::Working {
                    self.subscriptions.probe();
                }
            }
            Job::Write(ref write) if self.config.require_ack => {
                // Without the exception, one lost acknowledgement would fail every write of a busy port.
                if !ceded_ack {
                    let until = now + write.timeout;
                    self.unanswered.push_back(Unanswered { frame: write.frame, writer: None, until });
                }
                self.fail(command, job, Alarm::timeout("no acknowledgement"));
            }
            Job::Write(_) if error_begun || lost_line => {
                self.fail(command, job, Alarm::write("damaged reply; the frame may be sent"));
            }
            Job::Write(write) => {
                self.written(write.frame, write.request);
                let until = now + write.timeout;
                self.unanswered.push_back(Unanswered { frame: write.frame, writer: Some(write.writer), until });
            }
            Job::Subscribe { .. } if lost_line => {}
            Job::Subscribe { filter, expects_reply: true } => self.unconfirmed(filter, sent, heard, now),
            Job::Subscribe { filter, .. } => {
                self.subscriptions.set(filter, State::Placed);
                self.heal(Part::Subscription(filter));
            }
            Job::Unsubscribe => {}
        }
    }

    /// A renewal got no "already exists". A gateway that has restarted took it as new and will confirm the next one.
    fn unconfirmed(&mut self, filter: Filter, sent: Instant, heard: bool, now: Instant) {
        if !self.doubted {
            self.doubted = true;
            let stale = |filter| Action::Stale(filter, Alarm::timeout("the gateway restarted or is silent"));
            self.actions.extend(self.subscriptions.quiet_since(sent).map(stale));
            self.subscriptions.forget();
            self.subscriptions.set(filter, State::Placed);
        } else if heard {
            (self.confirms, self.doubted) = (false, false);
        } else {
            self.subscriptions.postpone_all();
            self.renewal = now + self.config.resubscribe.min(PROBE_PAUSE);
            self.line = Line::Silent;
            self.go_down(Alarm::timeout("the gateway is silent"));
        }
    }
}

/// Whether the error can be the reply to this command.
fn caused(command: &Command, error: &GatewayError) -> bool {
    if let Some(quotation) = &error.quotation {
        return command.is_quoted_by(quotation);
    }
    let sends = matches!(command, Command::Request { .. } | Command::Send(_));
    match error.kind {
        ErrorKind::AlreadySubscribed => matches!(command, Command::Subscribe(_)),
        ErrorKind::NotSubscribed => matches!(command, Command::Unsubscribe(_)),
        ErrorKind::BusOff | ErrorKind::ErrorPassive | ErrorKind::Bus => sends,
        ErrorKind::Mailbox | ErrorKind::Other => true,
    }
}
