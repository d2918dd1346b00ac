//! A simulated module's ramp memory: it reads blocks from packets and computes their points.

use bytes::Buf;

use crate::codes::Codes;
use crate::units::U14Q2;

#[derive(Default)]
pub struct Memory {
    /// Each point's tick and value.
    pub points: Vec<(u64, u16)>,
    /// Where the next block begins.
    pub ticks: u64,
    pub blocks: usize,
    pub expected_blocks: usize,
    pub saturated: bool,
}

impl Memory {
    /// Nothing if the blocks are malformed, or more than announced or than fit.
    pub fn add(&mut self, mut data: &[u8], codes: &Codes, is_holec: bool, capacity: usize) -> Option<()> {
        while !data.is_empty() {
            let (kind, _option, count) = (data.try_get_u8().ok()?, data.try_get_u8().ok()?, data.try_get_u16().ok()?);
            self.blocks += 1;
            if count == 0 || self.blocks > self.expected_blocks || self.points.len() + usize::from(count) > capacity {
                return None;
            }
            if kind == codes.ramp_type.direct {
                let dt = data.try_get_u16().ok()?;
                for _ in 0..count {
                    let value = data.try_get_u16().ok()?;
                    self.put(dt, if is_holec { value } else { (value != 0).into() })?;
                }
                if count % 2 == 0 {
                    data.try_get_u16().ok()?;
                }
            } else if kind == codes.ramp_type.constant && is_holec {
                let (dt, value) = (data.try_get_u16().ok()?, data.try_get_u16().ok()?);
                (0..count).try_for_each(|_| self.put(dt, value))?;
            } else if kind == codes.ramp_type.polynomial && is_holec {
                self.polynomial(&mut data, count)?;
            } else {
                return None;
            }
        }
        Some(())
    }

    fn polynomial(&mut self, data: &mut &[u8], count: u16) -> Option<()> {
        let mut block = data.split_off(..24)?;
        let (t0, dt, _pad, c0) = (block.get_i32(), block.get_u16(), block.get_u16(), block.get_i32());
        let (c1, c2, c3) = (block.get_f32(), block.get_f32(), block.get_f32());
        let top = f32::from(U14Q2::FULL_SCALE.0);
        (0..count).try_for_each(|_| {
            let x = (self.ticks as i64 - i64::from(t0)) as f32;
            let value = c0 as f32 + x * (c1 + x * (c2 + x * c3));
            self.saturated |= !(0.0..=top).contains(&value);
            self.put(dt, value.clamp(0.0, top) as u16)
        })
    }

    fn put(&mut self, dt: u16, value: u16) -> Option<()> {
        self.points.push((self.ticks, value));
        self.ticks += u64::from(dt);
        (dt > 0).then_some(())
    }

    /// The value in force this many ticks after the trigger.
    pub fn at(&self, tick: u64) -> Option<u16> {
        self.points[..self.points.partition_point(|point| point.0 <= tick)].last().map(|point| point.1)
    }
}
