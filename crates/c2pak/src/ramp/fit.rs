//! Fits blocks to a line, greedily: from the end of each block, the one that reaches furthest.

use std::f64::consts::PI;

use super::line::{Cursor, Knot, Line};
use super::{Block, MAX_BLOCKS, Shape, direct_capacity, hold, push_direct};
use crate::config::Target;
use crate::units::U14Q2;

/// One DAC step, less a margin for the rounding of whoever checks it.
const TOLERANCE: f64 = 3.99;
/// The cast to an integer and the 14-bit DAC both cut downwards, so a polynomial aims this far above the line.
const AIM: f64 = 1.75;
/// Bounds the error of a cubic in f32, relative to the sum of its terms' sizes, in any order of evaluation.
const F32_ERROR: f64 = 5.0 * f32::EPSILON as f64;
const NODES: usize = 32;
/// Up to this many values take no more bytes than a polynomial.
const CHEAP_DIRECT: usize = 11;

/// How readily blocks are spent to save points and bytes.
struct Thrift {
    /// A hold of this many ticks is taken even where a polynomial would reach further.
    long_hold: u32,
    /// A polynomial of no more points than this joins a `direct` block instead.
    short_polynomial: usize,
}

/// Fails with the tick at which the blocks ran out.
pub fn fit(line: &Line, target: &Target) -> Result<Vec<Block>, u32> {
    let attempt = |long_hold, short_polynomial| fit_with(line, target, &Thrift { long_hold, short_polynomial });
    attempt(5_000, CHEAP_DIRECT)
        .or_else(|_| attempt(100_000, CHEAP_DIRECT))
        .or_else(|_| attempt(u32::MAX, direct_capacity(target)))
}

fn fit_with(line: &Line, target: &Target, thrift: &Thrift) -> Result<Vec<Block>, u32> {
    let end = (line.last().tick.round() as u32).max(1);
    let mut blocks: Vec<Block> = Vec::new();
    loop {
        let start = blocks.last().map_or(0, Block::end);
        if blocks.len() > MAX_BLOCKS {
            return Err(blocks[MAX_BLOCKS].start);
        } else if start < end {
            extend(&mut blocks, line, start, end, target, thrift);
        } else if blocks.last().is_some_and(|block| is_near(block.value(block.points - 1), line.last().value)) {
            return Ok(blocks);
        } else {
            // The ramp ends on a slope, so its last value gets a tick of its own.
            blocks.push(Block { start, points: 1, dt: 1, shape: Shape::Constant(U14Q2::nearest(line.last().value)) });
        }
    }
}

fn is_near(value: U14Q2, wanted: f64) -> bool {
    [value, value.on_dac()].into_iter().all(|value| (f64::from(value) - wanted).abs() <= TOLERANCE)
}

/// Covers at least one more tick.
fn extend(blocks: &mut Vec<Block>, line: &Line, start: u32, end: u32, target: &Target, thrift: &Thrift) {
    let step = u32::from(target.step);
    let (level, mut span) = flat(line, start, end, step);
    let room = ((end - start) / step).min(u16::MAX.into()) as usize;
    if room == 0 {
        span = end - start;
    } else if span < thrift.long_hold && start + span < end {
        let mut slope = Slope::new(line, start, step);
        let (points, shape) = slope.best(room);
        let polynomial_wins = points.max(1) as u32 * step > span + span / 8 + step;
        if points <= thrift.short_polynomial && (polynomial_wins || span < CHEAP_DIRECT as u32 * step) {
            for index in 0..points.max(1) {
                push_direct(blocks, U14Q2::nearest(slope.window(index).wanted), target.step, target);
            }
            return;
        } else if polynomial_wins {
            return blocks.push(Block { start, points: points as u16, dt: target.step, shape });
        }
    }
    for (points, dt) in hold(span) {
        let start = blocks.last().map_or(0, Block::end);
        blocks.push(Block { start, points, dt, shape: Shape::Constant(level) });
    }
}

/// The level to hold from `start`, and for how many ticks (one or more) the line stays near it.
fn flat(line: &Line, start: u32, end: u32, step: u32) -> (U14Q2, u32) {
    let mut last = Knot { tick: start.into(), value: line.at(start.into()) };
    let ahead = line.after(last.tick);
    // The level of the flat itself, also where the block begins on the last of the slope before it.
    let level = ahead.first().map(|knot| U14Q2::nearest(knot.value)).filter(|level| is_near(*level, last.value));
    let level = level.unwrap_or(U14Q2::nearest(last.value));
    for &knot in ahead {
        if !is_near(level, knot.value) {
            let edge = f64::from(level) + TOLERANCE.copysign(knot.value - last.value);
            let leaves = last.tick + (edge - last.value) / (knot.value - last.value) * (knot.tick - last.tick);
            // Ending at the corner leaves the next block a clean line.
            let corner = (last.tick - 1e-6).ceil();
            let at_corner =
                corner > start.into() && leaves - corner < f64::from(step).max((corner - f64::from(start)) / 8.0);
            let until = if at_corner { corner } else { leaves };
            return (level, (until as u32).clamp(start + 1, end) - start);
        }
        last = knot;
    }
    (level, end - start)
}

/// What a polynomial may give at one point.
#[derive(Clone, Copy)]
struct Window {
    wanted: f64,
    low: f64,
    high: f64,
}

/// The search for one polynomial block.
struct Slope<'a> {
    line: &'a Line,
    cursor: Cursor<'a>,
    start: f64,
    step: f64,
    windows: Vec<Window>,
}

impl<'a> Slope<'a> {
    fn new(line: &'a Line, start: u32, step: u32) -> Self {
        Self { line, cursor: line.cursor(start.into()), start: start.into(), step: step.into(), windows: Vec::new() }
    }

    /// Whether the firmware cuts or rounds, both its integer and the DAC's 14 bits stay within the tolerance.
    fn window(&mut self, index: usize) -> Window {
        while self.windows.len() <= index {
            let wanted = self.cursor.at(self.start + self.windows.len() as f64 * self.step);
            let low = ((wanted - TOLERANCE) / U14Q2::DAC_STEP).ceil() * U14Q2::DAC_STEP;
            let high = ((wanted + TOLERANCE).floor() + 0.49).min(U14Q2::FULL_SCALE.into());
            self.windows.push(Window { wanted, low, high });
        }
        self.windows[index]
    }

    /// The longest polynomial of at most `room` points; a straight one unless a cubic does clearly better.
    fn best(&mut self, room: usize) -> (usize, Shape) {
        let straight = self.longest(1, 0, room).unwrap_or((0, Shape::Polynomial { c0: 0, c: [0.0; 3] }));
        self.longest(3, straight.0 + straight.0 / 16, room).unwrap_or(straight)
    }

    /// The longest fit with more points than `above`, by doubling and then halving.
    fn longest(&mut self, degree: usize, above: usize, room: usize) -> Option<(usize, Shape)> {
        let (mut fits, mut fails, mut best) = (above, room + 1, None);
        while fits + 1 < fails {
            let points = if fails > room { (fits * 2).clamp(fits + 1, room) } else { fits.midpoint(fails) };
            let (c0, c) = self.approximate(points, degree);
            if self.is_within(points, c0, c) {
                (fits, best) = (points, Some((points, Shape::Polynomial { c0, c })));
            } else {
                fails = points;
            }
        }
        best
    }

    /// A cut Chebyshev series, which comes close to the smallest worst error.
    fn approximate(&self, points: usize, degree: usize) -> (i32, [f32; 3]) {
        let width = ((points - 1) as f64 * self.step).max(1.0);
        let mut series = [0.0; 4];
        for node in 0..NODES {
            let u = (PI * (node as f64 + 0.5) / NODES as f64).cos();
            let value = self.line.at(self.start + (u + 1.0) / 2.0 * width) + AIM;
            let terms = [0.5, u, 2.0 * u * u - 1.0, (4.0 * u * u - 3.0) * u];
            for (sum, term) in series.iter_mut().zip(terms).take(degree + 1) {
                *sum += value * term * 2.0 / NODES as f64;
            }
        }
        let [a0, a1, a2, a3] = series;
        let c = [
            (2.0 * a1 - 8.0 * a2 + 18.0 * a3) / width,
            (8.0 * a2 - 48.0 * a3) / width.powi(2),
            32.0 * a3 / width.powi(3),
        ];
        // The module need not have subnormal numbers.
        ((a0 - a1 + a2 - a3).round() as i32, c.map(|c| Some(c as f32).filter(|c| c.is_normal()).unwrap_or(0.0)))
    }

    fn is_within(&mut self, points: usize, c0: i32, c: [f32; 3]) -> bool {
        let (c0, [c1, c2, c3]) = (f64::from(c0), c.map(f64::from));
        // A fit that is too long fails at its end.
        (0..points).rev().all(|index| {
            let (x, window) = (index as f64 * self.step, self.window(index));
            let value = c0 + x * (c1 + x * (c2 + x * c3));
            let doubt = F32_ERROR * (c0.abs() + x * (c1.abs() + x * (c2.abs() + x * c3.abs())));
            window.low <= value - doubt && value + doubt <= window.high
        })
    }
}
