//! Draws the manual's plot from the simulator.

use std::fmt::Write;

use super::protection::overheat;

const SECONDS: f64 = 30.0;
const PANEL: f64 = 150.0;

#[test]
#[ignore = "writes docs/images/iqx-runaway.svg"]
fn draw_the_runaway() {
    let courses = [(overheat(false).1, "#c0392b"), (overheat(true).1, "#1f6fb2")];
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 700 440' font-family='sans-serif' font-size='13'>\n\
         <rect width='700' height='440' fill='white'/>\n",
    );
    let x = |seconds: f64| 60.0 + 620.0 * seconds / SECONDS;
    let panels = [(2, 30.0, 0.0, 2.0, "Accelerating current (A)"), (1, 235.0, 6.0, 10.0, "Cathode set value (V)")];
    for (column, top, low, high, title) in panels {
        let y = |value: f64| top + PANEL * (high - value) / (high - low);
        writeln!(svg, "<text x='60' y='{}' font-weight='bold'>{title}</text>", top - 12.0).unwrap();
        for value in (0..=4).map(|step| low + (high - low) * f64::from(step) / 4.0) {
            writeln!(svg, "<path d='M60 {}H680' stroke='#ddd'/>", y(value)).unwrap();
            writeln!(svg, "<text x='52' y='{}' text-anchor='end'>{value:.1}</text>", y(value) + 4.0).unwrap();
        }
        for (course, colour) in &courses {
            let shown = course.iter().filter(|row| row[0] <= SECONDS);
            let points: Vec<_> = shown.map(|row| format!("{:.1},{:.1}", x(row[0]), y(row[column]))).collect();
            let points = points.join(" ");
            writeln!(svg, "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>").unwrap();
        }
    }
    for seconds in (0..=30).step_by(5) {
        writeln!(svg, "<text x='{:.0}' y='405' text-anchor='middle'>{seconds} s</text>", x(seconds.into())).unwrap();
    }
    svg.push_str(
        "<path d='M60 120H680' stroke='#555' stroke-dasharray='5 4'/>\n<text x='66' y='117'>THRSHOLD</text>\n\
         <text x='60' y='430' fill='#c0392b'>Loop off: the cathode burns out</text>\n\
         <text x='340' y='430' fill='#1f6fb2'>Loop on: it survives</text>\n</svg>\n",
    );
    std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/images/iqx-runaway.svg"), svg).unwrap();
}
