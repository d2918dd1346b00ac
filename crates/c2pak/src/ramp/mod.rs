//! The ramp compiler: points joined by straight lines in, blocks for a module out.

mod bridge;
pub mod csv;
mod fit;
mod line;
pub mod plot;

use std::fmt;

use crate::config::{Kind, Target};
use crate::units::{TICKS_PER_SECOND, U14Q2};
use line::Line;

/// The first packet counts the blocks in one byte.
pub const MAX_BLOCKS: usize = 255;
/// A polynomial's `t0` is an i32.
const MAX_SECONDS: f64 = 21_474.0;
const MAX_PROBLEMS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub seconds: f64,
    /// Amperes, or 0 or 1 for a bridge-select module.
    pub value: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Constant(U14Q2),
    /// In ticks since the block's start. Counting from the ramp's start would lose f32 digits after minutes.
    Polynomial {
        c0: i32,
        c: [f32; 3],
    },
    Direct(Vec<U14Q2>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    /// The tick of the first point.
    pub start: u32,
    pub points: u16,
    pub dt: u16,
    pub shape: Shape,
}

impl Block {
    pub fn end(&self) -> u32 {
        self.start + u32::from(self.points) * u32::from(self.dt)
    }

    /// Computed as the module does.
    fn value(&self, index: u16) -> U14Q2 {
        match &self.shape {
            Shape::Constant(value) => *value,
            Shape::Direct(values) => values[usize::from(index)],
            Shape::Polynomial { c0, c: [c1, c2, c3] } => {
                let x = (u32::from(index) * u32::from(self.dt)) as f32;
                U14Q2((*c0 as f32 + c1 * x + c2 * x * x + c3 * x * x * x) as u16).min(U14Q2::FULL_SCALE)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Program {
    pub blocks: Vec<Block>,
    /// The largest distance of a point put out from the line, in units of U14Q2.
    pub worst_error: f64,
}

impl Program {
    pub fn points(&self) -> u32 {
        self.blocks.iter().map(|block| u32::from(block.points)).sum()
    }

    pub fn seconds(&self) -> f64 {
        f64::from(self.blocks.last().map_or(0, Block::end)) / TICKS_PER_SECOND
    }

    /// Each point put out, with its tick.
    pub fn playback(&self) -> impl Iterator<Item = (u32, U14Q2)> + '_ {
        self.blocks.iter().flat_map(|block| {
            (0..block.points).map(|index| (block.start + u32::from(index) * u32::from(block.dt), block.value(index)))
        })
    }
}

/// A reason to refuse a ramp.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The index of the point at fault.
    pub point: Option<usize>,
    pub message: String,
}

impl Problem {
    fn whole(message: impl Into<String>) -> Self {
        Self { point: None, message: message.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.point {
            Some(index) => write!(f, "point {}: {}", index + 1, self.message),
            None => f.write_str(&self.message),
        }
    }
}

/// The points of an array of time and value pairs.
pub fn pairs(numbers: &[f64]) -> Result<Vec<Point>, Problem> {
    match numbers.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|&[seconds, value]| Point { seconds, value }).collect()),
        _ => Err(Problem::whole(format!("{} numbers are not time, current pairs", numbers.len()))),
    }
}

/// Refuses with at least one problem.
pub fn compile(points: &[Point], target: &Target) -> Result<Program, Vec<Problem>> {
    check(points, target.kind)?;
    let too_detailed = |tick: u32| {
        let seconds = f64::from(tick) / TICKS_PER_SECOND;
        let point = points.partition_point(|point| point.seconds < seconds).min(points.len() - 1);
        vec![Problem { point: Some(point), message: format!("all {MAX_BLOCKS} blocks are used up at {seconds} s") }]
    };
    let program = match target.kind {
        Kind::BridgeSelect => Program { blocks: bridge::fit(points, target).map_err(too_detailed)?, worst_error: 0.0 },
        Kind::Holec(supply) => {
            let line = Line::new(points, &supply);
            let mut program = Program { blocks: fit::fit(&line, target).map_err(too_detailed)?, worst_error: 0.0 };
            program.worst_error = worst_error(&program, &line);
            program
        }
    };
    if program.worst_error > U14Q2::DAC_STEP {
        return Err(vec![Problem::whole("the compiled ramp is off by more than one DAC step")]);
    }
    if let Some((tick, _)) = target.max_points.and_then(|limit| program.playback().nth(limit as usize)) {
        let (needed, limit) = (program.points(), target.max_points.unwrap_or(0));
        let seconds = f64::from(tick) / TICKS_PER_SECOND;
        let message = format!(
            "needs {needed} points, module holds {limit}: full at {seconds} s; shorten the slopes or raise ramp_step"
        );
        return Err(vec![Problem::whole(message)]);
    }
    Ok(program)
}

fn worst_error(program: &Program, line: &Line) -> f64 {
    let mut cursor = line.cursor(0.0);
    program.playback().fold(0.0, |worst: f64, (tick, value)| {
        let wanted = cursor.at(tick.into());
        worst.max((f64::from(value) - wanted).abs()).max((f64::from(value.on_dac()) - wanted).abs())
    })
}

fn check(points: &[Point], kind: Kind) -> Result<(), Vec<Problem>> {
    if points.len() < 2 {
        return Err(vec![Problem::whole("a ramp needs two points or more")]);
    }
    let problem = |index: usize| {
        let before = index.checked_sub(1).map(|before| points[before]);
        check_point(points[index], before, kind).map(|message| Problem { point: Some(index), message })
    };
    let problems: Vec<_> = (0..points.len()).filter_map(problem).take(MAX_PROBLEMS).collect();
    if problems.is_empty() { Ok(()) } else { Err(problems) }
}

fn check_point(Point { seconds, value }: Point, before: Option<Point>, kind: Kind) -> Option<String> {
    if !(0.0..=MAX_SECONDS).contains(&seconds) {
        return Some(format!("time {seconds} s is outside 0 to {MAX_SECONDS} s"));
    }
    if let Some(before) = before.filter(|before| seconds <= before.seconds) {
        return Some(format!("time does not rise: {seconds} s after {} s", before.seconds));
    }
    let Kind::Holec(supply) = kind else {
        let same_tick = before.is_some_and(|before| tick(before.seconds) == tick(seconds));
        return match value {
            0.0 | 1.0 => same_tick.then(|| "less than 10 µs after the point before".into()),
            _ => Some(format!("{value} is neither 0 nor 1")),
        };
    };
    if !(0.0..=supply.full_scale).contains(&value) {
        return Some(format!("{value} A is outside 0 to {} A", supply.full_scale));
    }
    let slope = before.map(|before| (value - before.value).abs() / (seconds - before.seconds))?;
    // A slope typed as exactly the limit can come out a few binary digits above it.
    (slope > supply.slew_rate * (1.0 + 1e-7))
        .then(|| format!("too steep: {slope:.1} A/s, the limit is {} A/s", supply.slew_rate))
}

fn tick(seconds: f64) -> u32 {
    (seconds * TICKS_PER_SECOND).round() as u32
}

/// Cuts a span of ticks into the fewest points: up to two runs of (points, dt).
fn hold(span: u32) -> impl Iterator<Item = (u16, u16)> {
    let points = span.div_ceil(u16::MAX.into()).max(1);
    let (dt, longer) = (span / points, span % points);
    [(points - longer, dt), (longer, dt + 1)].into_iter().filter(|run| run.0 > 0).map(|(n, dt)| (n as u16, dt as u16))
}

/// How many values a `direct` block that fills a packet has.
fn direct_capacity(target: &Target) -> usize {
    (target.max_data_size / 4 * 4 - 6) / 2
}

/// Appends a point to the last block if that is a `direct` one with the same step and room, or else starts one.
fn push_direct(blocks: &mut Vec<Block>, value: U14Q2, step: u16, target: &Target) {
    match blocks.last_mut() {
        Some(Block { points, dt, shape: Shape::Direct(values), .. })
            if *dt == step && values.len() < direct_capacity(target) =>
        {
            values.push(value);
            *points += 1;
        }
        last => {
            let start = last.map_or(0, |block| block.end());
            blocks.push(Block { start, points: 1, dt: step, shape: Shape::Direct(vec![value]) });
        }
    }
}
