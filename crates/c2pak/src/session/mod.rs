//! The rules of C2pak, with no I/O: operations, replies and the time in, actions out.
//!
//! Each module, and the router, has a lane of its own, so that a silent one holds up no other.

mod job;
mod lane;
mod state;

use std::collections::VecDeque;
use std::time::Instant;

use asynd_port::Alarm;

use crate::config::Setup;
use crate::units::Address;
use crate::wire::{Packet, Reply, Request};
pub use job::Operation;
use lane::Lane;
pub use state::{Life, Preference, State};

/// `T` is the caller's ticket for an operation.
#[derive(Debug)]
pub enum Action<T> {
    Send {
        to: Option<Address>,
        id: u16,
        request: Request,
    },
    /// After a read, the value is in the [`State`].
    Done(T, Result<(), Alarm>),
    /// There is news of this module, or of the router.
    Changed(Option<Address>),
    /// A module was reset; the text says which.
    Reset(String),
}

/// What all lanes use.
struct Shared<T> {
    setup: Setup,
    last_id: u16,
    actions: VecDeque<Action<T>>,
}

impl<T> Shared<T> {
    /// Every packet has a new id, repeats too. Zero is left to the packets that come unasked.
    fn send(&mut self, to: Option<Address>, request: &Request) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.actions.push_back(Action::Send { to, id: self.last_id, request: request.clone() });
        self.last_id
    }

    fn finish(&mut self, tickets: Vec<T>, result: Result<(), Alarm>) {
        self.actions.extend(tickets.into_iter().map(|ticket| Action::Done(ticket, result.clone())));
    }

    fn changed(&mut self, address: Option<Address>) {
        self.actions.push_back(Action::Changed(address));
    }
}

pub struct Session<T> {
    /// The router's comes first.
    lanes: Vec<Lane<T>>,
    shared: Shared<T>,
}

impl<T> Session<T> {
    pub fn new(setup: Setup, now: Instant) -> Self {
        let modules =
            setup.modules.iter().map(|(address, target)| Lane::new(Some(*address), target.kind.supply(), now));
        let lanes = [Lane::new(None, None, now)].into_iter().chain(modules).collect();
        Self { lanes, shared: Shared { setup, last_id: 0, actions: VecDeque::new() } }
    }

    /// Bindings name configured modules only.
    fn index(&self, address: Option<Address>) -> usize {
        self.lanes.iter().position(|lane| lane.address == address).expect("a configured module")
    }

    pub fn state(&self, address: Option<Address>) -> &State {
        &self.lanes[self.index(address)].state
    }

    /// Why the whole port is down: nothing answers, neither the router nor any module.
    pub fn outage(&self) -> Option<Alarm> {
        let all_lost = self.lanes.iter().all(|lane| matches!(lane.state.life, Life::Lost(_)));
        match &self.lanes[0].state.life {
            Life::Lost(alarm) if all_lost => Some(Alarm::comm(format!("{alarm}: {}", self.shared.setup.endpoint))),
            _ => None,
        }
    }

    /// Why this module, or the router, can't be reached.
    pub fn alarm(&self, address: Option<Address>) -> Option<Alarm> {
        match &self.state(address).life {
            Life::Lost(alarm) => Some(self.outage().unwrap_or_else(|| alarm.clone())),
            _ => None,
        }
    }

    pub fn watch_adc(&mut self, address: Address, watch: bool) {
        let index = self.index(Some(address));
        self.lanes[index].watch_adc(watch);
    }

    /// Takes a restored value, to be sent with the next `l2_control`.
    pub fn restore(&mut self, address: Address, preference: Preference) {
        let index = self.index(Some(address));
        let state = &mut self.lanes[index].state;
        state.preferences = state.preferences.with(preference);
    }

    pub fn submit(&mut self, address: Option<Address>, operation: Operation, ticket: T, now: Instant) {
        // The router carries out resets, so a module that hangs can be reset.
        let address = address.filter(|_| !matches!(operation, Operation::Reset(_)));
        match (self.alarm(address), self.index(address)) {
            (Some(alarm), _) => self.shared.finish(vec![ticket], Err(alarm)),
            (None, index) => self.lanes[index].submit(operation, ticket, now, &mut self.shared),
        }
    }

    /// Replaces [`Operation::Compiling`], if that still waits.
    pub fn compiled(&mut self, address: Address, token: u64, result: Result<Operation, Alarm>) {
        let index = self.index(Some(address));
        self.lanes[index].compiled(token, result, &mut self.shared);
    }

    pub fn receive(&mut self, packet: &Packet, reply: Reply, now: Instant) {
        let was_down = self.outage().is_some();
        // The address of an acknowledgement, and of all that the router says itself, is not defined.
        let by_id = |lane: &Lane<T>| {
            lane.awaits(packet.id) && (reply == Reply::Ack || lane.address.is_none() && reply == Reply::Pong)
        };
        let by_address = |lane: &Lane<T>| lane.address.is_some_and(|address| address.number() == packet.address);
        if let Some(index) = self.lanes.iter().position(by_id).or_else(|| self.lanes.iter().position(by_address)) {
            self.lanes[index].receive(packet.id, reply, now, &mut self.shared);
        }
        if was_down && self.outage().is_none() {
            self.lanes.iter_mut().filter(|lane| lane.state.life != Life::Alive).for_each(|lane| lane.next_poll = now);
        }
    }

    /// Nothing can be sent.
    pub fn fail(&mut self, alarm: &Alarm, now: Instant) {
        self.shared.actions.retain(|action| !matches!(action, Action::Send { .. }));
        self.lanes.iter_mut().for_each(|lane| lane.lose(alarm.clone(), now, &mut self.shared));
    }

    /// Handles what has timed out and starts what is due. Call it after every input and at the deadline.
    pub fn tick(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.tick(now, &mut self.shared));
    }

    pub fn deadline(&self) -> Instant {
        self.lanes.iter().map(Lane::deadline).fold(self.lanes[0].deadline(), Instant::min)
    }

    pub fn next_action(&mut self) -> Option<Action<T>> {
        self.shared.actions.pop_front()
    }
}
