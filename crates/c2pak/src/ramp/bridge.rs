//! Ramps for a bridge-select module: each level holds until the next point, in `direct` blocks.

use super::{Block, MAX_BLOCKS, Point, hold, push_direct, tick};
use crate::config::Target;
use crate::units::U14Q2;

/// Fails with the tick at which the blocks ran out.
pub fn fit(points: &[Point], target: &Target) -> Result<Vec<Block>, u32> {
    let mut blocks = Vec::new();
    let mut runs = points.chunk_by(|a, b| a.value == b.value).peekable();
    let mut start = 0;
    while let Some(run) = runs.next() {
        let until = runs.peek().map_or(&run[run.len() - 1], |next| &next[0]);
        // A level that begins with the last point still has to be put out.
        let end = tick(until.seconds).max(start + 1);
        for (count, dt) in hold(end - start) {
            (0..count).for_each(|_| push_direct(&mut blocks, U14Q2(run[0].value as u16), dt, target));
        }
        if blocks.len() > MAX_BLOCKS {
            return Err(start);
        }
        start = end;
    }
    Ok(blocks)
}
