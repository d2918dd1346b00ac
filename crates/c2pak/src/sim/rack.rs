//! A simulated router with its modules and the network before it, with no I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::module::{Answer, Module};
use super::supply::Supply;
use super::{Options, Slot};
use crate::codes::Codes;
use crate::units::Address;
use crate::wire::{PONG, Packet};

/// How long the router is deaf after a reset.
const BOOT: Duration = Duration::from_millis(300);
const MAX_DELAYED: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    In,
    Out,
}

pub struct Rack {
    codes: Codes,
    pub options: Options,
    pub modules: Vec<Option<Module>>,
    random: fastrand::Rng,
    /// Datagrams on their way, by when they arrive and then in order.
    delayed: BTreeMap<(Instant, u64), (Way, Vec<u8>)>,
    sequence: u64,
    deaf_until: Instant,
    next_trigger: Option<Instant>,
    next_reset: Option<Instant>,
    /// Datagrams to send, for the caller to take.
    pub outbox: Vec<Vec<u8>>,
    /// A line for each command carried out, for the caller to take.
    pub journal: Vec<String>,
}

impl Rack {
    pub fn new(codes: Codes, options: &Options, now: Instant) -> Self {
        let module = |(address, slot): (usize, &Slot)| {
            let faults =
                options.fault.iter().filter(|fault| fault.0 == address).fold(0, |word, fault| word | 1 << fault.1);
            let supply = (*slot == Slot::Holec).then(|| Supply::new(options.powered, faults));
            (*slot != Slot::Empty).then(|| Module::new(codes, supply, options.max_points, !options.configured, now))
        };
        Self {
            codes,
            options: options.clone(),
            modules: options.modules.iter().take(Address::COUNT).enumerate().map(module).collect(),
            random: fastrand::Rng::with_seed(options.seed),
            delayed: BTreeMap::new(),
            sequence: 0,
            deaf_until: now,
            next_trigger: options.trigger_every.map(|period| now + period),
            next_reset: options.reset_every.map(|period| now + period),
            outbox: Vec::new(),
            journal: Vec::new(),
        }
    }

    pub fn receive(&mut self, datagram: &[u8], now: Instant) {
        self.carry(Way::In, datagram.to_vec(), now);
        self.tick(now);
    }

    /// The network, with its faults.
    fn carry(&mut self, way: Way, datagram: Vec<u8>, now: Instant) {
        let Options { lose, double, late, late_by, corrupt, both_ways, .. } = self.options;
        if self.random.f64() < lose {
            return;
        }
        let exposed = way == Way::Out || both_ways;
        for _ in 0..1 + usize::from(exposed && self.random.f64() < double) {
            let mut datagram = datagram.clone();
            if exposed && !datagram.is_empty() && self.random.f64() < corrupt {
                let index = self.random.usize(..datagram.len());
                datagram[index] ^= self.random.u8(1..);
            }
            let due = if exposed && self.random.f64() < late { now + late_by } else { now };
            self.sequence += 1;
            if self.delayed.len() < MAX_DELAYED {
                self.delayed.insert((due, self.sequence), (way, datagram));
            }
        }
    }

    fn reply(&mut self, address: u8, id: u16, (command, kdata, data): Answer, now: Instant) {
        if now >= self.deaf_until {
            self.carry(
                Way::Out,
                Packet { channel: self.codes.channel.udp, address, id, command, kdata, data }.encode(),
                now,
            );
        }
    }

    fn route(&mut self, packet: &Packet, now: Instant) {
        let Codes { channel, command, reply, .. } = self.codes;
        let (address, id, ack) = (packet.address, packet.id, (reply.ack, 0, Vec::new()));
        if packet.channel == channel.spi {
            let Some(module) = self.modules.get_mut(usize::from(address)).and_then(Option::as_mut) else { return };
            let answer = module.execute(packet, now);
            self.journal.extend(module.done.drain(..).map(|deed| format!("module={address} id={id} {deed}")));
            [ack].into_iter().chain(answer).for_each(|answer| self.reply(address, id, answer, now));
        } else if packet.channel == channel.l3 {
            self.reply(address, id, ack, now);
            if packet.command == command.ping {
                self.reply(address, id, (reply.pong, packet.kdata, PONG.to_vec()), now);
            } else if packet.command == command.l3_reset {
                self.journal.push(format!("router id={id} l3_reset"));
                self.deaf_until = now + BOOT;
            } else if packet.command == command.l2_reset
                && let Some(Some(module)) = self.modules.get_mut(usize::from(packet.kdata))
            {
                module.reset(now);
                self.journal.push(format!("module={} id={id} l2_reset", packet.kdata));
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        if self.next_trigger.is_some_and(|due| due <= now) {
            self.next_trigger = self.options.trigger_every.map(|period| now + period);
            self.modules.iter_mut().flatten().for_each(|module| module.trigger(now));
        }
        if self.next_reset.is_some_and(|due| due <= now) {
            self.next_reset = self.options.reset_every.map(|period| now + period);
            let present: Vec<&mut Module> = self.modules.iter_mut().flatten().collect();
            self.random.choice(present).into_iter().for_each(|module| module.reset(now));
        }
        loop {
            for address in 0..self.modules.len() {
                let news = self.modules[address].as_mut().map(|module| module.news(now));
                news.into_iter().flatten().for_each(|answer| self.reply(address as u8, 0, answer, now));
            }
            match self.delayed.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove()) {
                Some((Way::Out, datagram)) => self.outbox.push(datagram),
                Some((Way::In, datagram)) => {
                    if let Some(packet) = Packet::decode(&datagram).ok().filter(|_| now >= self.deaf_until) {
                        self.route(&packet, now);
                    }
                }
                None => return,
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [self.next_trigger, self.next_reset, self.delayed.first_key_value().map(|(key, _)| key.0)];
        self.modules.iter().flatten().map(Module::deadline).chain(own).flatten().min()
    }
}
