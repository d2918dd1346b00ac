//! Draws request, playback and error as SVG.

use super::line::Line;
use super::{Point, Program};
use crate::config::Kind;
use crate::units::{TICKS_PER_SECOND, U14Q2};

const LEFT: f64 = 70.0;
const WIDTH: f64 = 800.0;

/// One chart, with time from left to right.
struct Panel {
    top: f64,
    height: f64,
    seconds: f64,
    low: f64,
    high: f64,
}

impl Panel {
    fn x(&self, seconds: f64) -> f64 {
        LEFT + seconds / self.seconds * WIDTH
    }

    fn y(&self, value: f64) -> f64 {
        self.top + (self.high - value) / (self.high - self.low) * self.height
    }

    fn axes(&self, label: &str) -> String {
        let (top, bottom, right) = (self.top, self.top + self.height, LEFT + WIDTH);
        let mut svg = String::new();
        for (value, mark) in marks(self.low, self.high, self.height / 50.0) {
            let y = self.y(value);
            svg += &format!("<path d=\"M{LEFT} {y:.1}H{right}\" stroke=\"#ddd\"/>\n");
            svg += &text(LEFT - 8.0, y + 4.0, "end", "#333", &mark);
        }
        for (seconds, mark) in marks(0.0, self.seconds, 10.0) {
            let x = self.x(seconds);
            svg += &format!("<path d=\"M{x:.1} {top}V{bottom}\" stroke=\"#ddd\"/>\n");
            svg += &text(x, bottom + 16.0, "middle", "#333", &mark);
        }
        svg + &text(LEFT, top - 8.0, "start", "#333", label)
    }

    /// Keeps the first, lowest, highest and last sample of each pixel column, so that no peak is lost.
    fn curve(&self, samples: impl Iterator<Item = (f64, f64)>, colour: &str, width: f64) -> String {
        let mut columns: Vec<(f64, [f64; 4])> = Vec::new();
        for (seconds, value) in samples {
            let (x, y) = (self.x(seconds).round(), self.y(value));
            match columns.last_mut() {
                Some((column, [_, low, high, last])) if *column == x => {
                    (*low, *high, *last) = (low.min(y), high.max(y), y)
                }
                _ => columns.push((x, [y; 4])),
            }
        }
        let mut corners: Vec<_> = columns.iter().flat_map(|(x, ys)| ys.map(|y| format!("{x},{y:.1}"))).collect();
        corners.dedup();
        let corners = corners.join(" ");
        format!(
            "<polyline fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\" stroke-linejoin=\"round\" points=\"{corners}\"/>\n"
        )
    }
}

/// Round values from `low` to `high`, at most about `count` of them, with their labels.
fn marks(low: f64, high: f64, count: f64) -> impl Iterator<Item = (f64, String)> {
    let rough = (high - low) / count;
    let power = 10f64.powf(rough.log10().floor());
    let step =
        [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|step| *step >= rough).unwrap_or(10.0 * power);
    let digits = (-step.log10().floor()) as usize;
    ((low / step).ceil() as i32..=(high / step).floor() as i32).map(move |index| {
        let value = f64::from(index) * step;
        (value, format!("{value:.digits$}"))
    })
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace(char::is_control, " ");
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\" fill=\"{colour}\">{text}</text>\n")
}

/// Each value holds until the next sample, and the last until `end`.
fn stairs(samples: impl Iterator<Item = (f64, f64)>, end: f64) -> impl Iterator<Item = (f64, f64)> {
    let mut samples = samples.peekable();
    std::iter::from_fn(move || {
        let (seconds, value) = samples.next()?;
        Some([(seconds, value), (samples.peek().map_or(end, |next| next.0), value)])
    })
    .flatten()
}

pub fn svg(title: &str, points: &[Point], program: &Program, kind: Kind) -> String {
    const REQUEST: &str = "#e69f00";
    const PLAYBACK: &str = "#0060a0";
    let seconds = program.seconds();
    let high = points.iter().fold(1.0, |high: f64, point| high.max(point.value)) * 1.05;
    let upper = Panel { top: 60.0, height: 280.0, seconds, low: 0.0, high };
    let held = points.first().map(|first| (0.0, first.value));
    let request = held.into_iter().chain(points.iter().map(|point| (point.seconds, point.value)));
    let time = |tick: u32| f64::from(tick) / TICKS_PER_SECOND;

    let (mut body, height) = match kind {
        Kind::BridgeSelect => {
            let playback = program.playback().map(|(tick, value)| (time(tick), value.into()));
            let curves = upper.curve(stairs(request, seconds), REQUEST, 5.0)
                + &upper.curve(stairs(playback, seconds), PLAYBACK, 1.5);
            (upper.axes("Level") + &curves, 390.0)
        }
        Kind::Holec(supply) => {
            let playback = program.playback().map(|(tick, value)| (time(tick), supply.amperes(value.on_dac())));
            let line = Line::new(points, &supply);
            let mut cursor = line.cursor(0.0);
            let error = program.playback().map(|(tick, value)| {
                (time(tick), (f64::from(value.on_dac()) - cursor.at(tick.into())) / U14Q2::DAC_STEP)
            });
            let lower = Panel { top: 400.0, height: 120.0, seconds, low: -1.0, high: 1.0 };
            let parts = [
                upper.axes("Current (A)"),
                upper.curve(request, REQUEST, 5.0),
                upper.curve(stairs(playback, seconds), PLAYBACK, 1.5),
                lower.axes("Error of each point put out (DAC steps)"),
                lower.curve(stairs(error, seconds), PLAYBACK, 1.0),
            ];
            (parts.concat(), 570.0)
        }
    };
    body += &text(LEFT, 24.0, "start", "#000", title);
    body += &text(LEFT + WIDTH - 80.0, 52.0, "end", "#a06a00", "request");
    body += &text(LEFT + WIDTH, 52.0, "end", PLAYBACK, "playback");
    body += &text(LEFT + WIDTH / 2.0, height - 12.0, "middle", "#333", "Time (s)");
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"900\" height=\"{height}\" viewBox=\"0 0 900 {height}\" \
         font-family=\"sans-serif\" font-size=\"13\">\n<rect width=\"900\" height=\"{height}\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}
