//! The records that hear frames without asking for them.

use std::collections::HashMap;
use std::sync::Arc;

use asynd_port::{Alarm, Bound, Direction, Points, Update};

use crate::point::{Ids, Point, Signal};
use crate::wire::{CanId, Filter, Frame};

type Listener = Arc<Bound<Point>>;

#[derive(Default)]
pub struct Listeners {
    by_id: HashMap<CanId, Vec<Listener>>,
    by_mask: Vec<Listener>,
    /// In the order of the files, with repeats.
    pub filters: Vec<Filter>,
}

impl Listeners {
    pub fn of(points: &Points<Point>) -> Self {
        let subscribers: Vec<(&Listener, &Signal)> = (points.iter())
            .filter(|bound| match bound.binding.direction {
                Direction::Input => bound.record.on_interrupt(),
                Direction::Output => bound.binding.readback,
            })
            .filter_map(|bound| Some((bound, bound.point.signal()?)))
            .collect();
        let mut listeners = Self::default();
        for &(bound, signal) in &subscribers {
            listeners.filters.push(signal.filter);
            match signal.ids(subscribers.iter().map(|(_, other)| *other)) {
                Ids::Own => listeners.by_id.entry(signal.id()).or_default().push(bound.clone()),
                Ids::All => listeners.by_mask.push(bound.clone()),
            }
        }
        listeners
    }

    /// Gives the frame to its records, but for those that get it as the answer to their own request.
    pub fn deliver(&self, frame: &Frame, asked: impl Fn(&Listener) -> bool) {
        let own = self.by_id.get(&frame.id).into_iter().flatten();
        for bound in own.chain(&self.by_mask).filter(|bound| !asked(bound)) {
            let Some(signal) = bound.point.signal().filter(|signal| signal.filter.passes(frame.id)) else { continue };
            if bound.binding.direction == Direction::Input {
                bound.record.push(signal.decode(frame).into());
            } else if let Some(value) = signal.read_back(frame) {
                bound.record.push(Update::value(value));
            }
        }
    }

    /// The records of this subscription may be missing frames.
    pub fn alarm(&self, filter: Filter, alarm: &Alarm) {
        (self.by_id.values().flatten().chain(&self.by_mask))
            .filter(|bound| bound.point.signal().is_some_and(|signal| signal.filter == filter))
            .for_each(|bound| bound.record.push(alarm.clone().into()));
    }
}
