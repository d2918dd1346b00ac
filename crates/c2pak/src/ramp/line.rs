//! The requested ramp in the module's units, unrounded. It holds its first value before it and its last after it.

use super::Point;
use crate::config::Supply;
use crate::units::TICKS_PER_SECOND;

#[derive(Clone, Copy, Debug)]
pub struct Knot {
    pub tick: f64,
    pub value: f64,
}

/// Never empty, and never falling in time.
pub struct Line(Vec<Knot>);

impl Line {
    pub fn new(points: &[Point], supply: &Supply) -> Self {
        let knot = |point: &Point| Knot { tick: point.seconds * TICKS_PER_SECOND, value: supply.units(point.value) };
        Self(points.iter().map(knot).collect())
    }

    pub fn last(&self) -> Knot {
        self.0[self.0.len() - 1]
    }

    pub fn after(&self, tick: f64) -> &[Knot] {
        &self.0[self.0.partition_point(|knot| knot.tick <= tick)..]
    }

    pub fn cursor(&self, tick: f64) -> Cursor<'_> {
        Cursor { knots: &self.0, next: self.0.len() - self.after(tick).len() }
    }

    pub fn at(&self, tick: f64) -> f64 {
        self.cursor(tick).at(tick)
    }
}

/// Reads the line at rising times, with no search.
pub struct Cursor<'a> {
    knots: &'a [Knot],
    next: usize,
}

impl Cursor<'_> {
    pub fn at(&mut self, tick: f64) -> f64 {
        while self.knots.get(self.next).is_some_and(|knot| knot.tick <= tick) {
            self.next += 1;
        }
        let from = self.knots[self.next.saturating_sub(1)];
        match self.knots.get(self.next) {
            Some(to) if self.next > 0 => {
                from.value + (to.value - from.value) * (tick - from.tick) / (to.tick - from.tick)
            }
            _ => from.value,
        }
    }
}
