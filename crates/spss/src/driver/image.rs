//! The last frame of an input channel, and the `I/O Intr` records that watch its bytes.

use std::ops::Range;
use std::sync::Arc;

use asynd_port::{Points, Record, Timestamp, Update};

use crate::place::Place;
use crate::point::{Channel, Point};

/// Places that start within this many bytes are passed over with one comparison while none of them changes.
const BLOCK: usize = 128;

struct Block {
    bytes: Range<usize>,
    watchers: Vec<(Place, Arc<dyn Record>)>,
}

pub struct Image {
    frame: Vec<u8>,
    time: Timestamp,
    blocks: Vec<Block>,
}

impl Image {
    pub fn new(size: usize) -> Self {
        Self { frame: vec![0; size], time: Timestamp::default(), blocks: Vec::new() }
    }

    /// Takes the channel's records that are on `I/O Intr` now as its watchers.
    pub fn index(&mut self, channel: Channel, points: &Points<Point>) {
        let mut watchers: Vec<_> = points
            .iter()
            .filter(|bound| bound.point.channel() == Some(channel) && bound.record.on_interrupt())
            .filter_map(|bound| Some((bound.point.place()?, bound.record.clone())))
            .collect();
        watchers.sort_by_key(|(place, _)| place.offset);
        self.blocks = watchers
            .chunk_by(|(a, _), (b, _)| a.offset / BLOCK == b.offset / BLOCK)
            .map(|watchers| {
                let end = watchers.iter().map(|(place, _)| place.range().end).max().unwrap_or(0);
                Block { bytes: watchers[0].0.offset..end, watchers: watchers.to_vec() }
            })
            .collect();
    }

    pub fn time(&self) -> Timestamp {
        self.time
    }

    pub fn read(&self, place: Place) -> Update {
        Update::from(place.read(&self.frame)).at(self.time)
    }

    /// Keeps the frame and tells nobody.
    pub fn store(&mut self, frame: &[u8], time: Timestamp) {
        self.frame.copy_from_slice(frame);
        self.time = time;
    }

    /// Keeps the frame and processes the watchers whose bits it changes. Only arrays and long strings allocate.
    pub fn update(&mut self, frame: &[u8], time: Timestamp) {
        for Block { bytes, watchers } in &self.blocks {
            if self.frame[bytes.clone()] == frame[bytes.clone()] {
                continue;
            }
            for (place, record) in watchers {
                if place.differs(&self.frame, frame) {
                    record.push(match place.read(frame) {
                        Ok(value) => Update { value: Some(value), time: Some(time), alarm: None },
                        Err(alarm) => Update::from(alarm).at(time),
                    });
                }
            }
        }
        self.store(frame, time);
    }
}
