//! `compress`: a buffer of samples, each as it came or reduced from several.

use asynd_port::{Array, Element, Severity, Status};

use super::Rules;
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;

const LOWEST: i64 = 0;
const HIGHEST: i64 = 1;
const MEAN: i64 = 2;
const AVERAGE: i64 = 3;
const CIRCULAR: i64 = 4;
const ALGORITHMS: Menu =
    &["N to 1 Low Value", "N to 1 High Value", "N to 1 Average", "Average", "Circular Buffer", "N to 1 Median"];

pub(super) fn kind() -> Kind {
    Kind::new("compress", &Compress)
        .value(Type::Array)
        .display(DOUBLE)
        .with(IN_LINK, 0, [INP])
        .with(SHORT, OPERATOR, [RES])
        .with(Type::Menu(ALGORITHMS), 0, [ALG])
        .with(YES_NO, 0, [PBUF])
        .with(Type::Menu(&["FIFO Buffer", "LIFO Buffer"]), 0, [BALG])
        .with(ULONG, 0, [N])
        .with(DOUBLE, RANGED, [IHIL, ILIL])
        .with(ULONG, FIXED, [NSAM, OFF, NUSE, OUSE, INX])
        .with(LONG, FIXED, [INPN])
        .with(DOUBLE, FIXED, [CVB])
        .initial(NSAM, 1.0)
        .initial(N, 1.0)
}

fn reset(record: &mut Record) {
    [OFF, INX, CVB, RES].into_iter().for_each(|field| record.set_bits(field, 0));
    record.set_array(Array::F64(Vec::new()));
}

fn append(record: &mut Record, samples: &[f64]) {
    let (capacity, newest_first) = (record.capacity(), record.flag(BALG));
    let Some(Array::F64(buffer)) = record.array_mut() else { return };
    if newest_first {
        buffer.splice(..0, samples.iter().rev().copied());
        buffer.truncate(capacity);
    } else {
        buffer.extend_from_slice(samples);
        buffer.drain(..buffer.len().saturating_sub(capacity));
    }
    let used = buffer.len();
    record.set_int(NUSE, used as i64);
    let step = if newest_first { -(samples.len() as i64) } else { samples.len() as i64 };
    record.set_int(OFF, (record.int(OFF) + step).rem_euclid(capacity as i64));
}

fn group_size(record: &mut Record) -> usize {
    record.set_int(N, record.int(N).max(1));
    record.int(N) as usize
}

/// Each of these three tells whether the buffer changed.
fn reduce_array(record: &mut Record, samples: &mut [f64]) -> bool {
    let (low, high, size) = (record.float(ILIL), record.float(IHIL), group_size(record));
    let skipped = samples.iter().take_while(|&&sample| low < high && (sample < low || sample > high)).count();
    let groups = samples[skipped..]
        .chunks_mut(size)
        .take(record.capacity())
        .filter(|group| group.len() == size || record.flag(PBUF));
    let reduce = |group: &mut [f64]| match record.int(ALG) {
        LOWEST => group.iter().fold(group[0], |best, &next| if next < best { next } else { best }),
        HIGHEST => group.iter().fold(group[0], |best, &next| if next > best { next } else { best }),
        MEAN => group.iter().sum::<f64>() / group.len() as f64,
        _ => *group.select_nth_unstable_by(group.len() / 2, f64::total_cmp).1,
    };
    let reduced: Vec<f64> = groups.map(reduce).collect();
    append(record, &reduced);
    !reduced.is_empty()
}

fn reduce_scalar(record: &mut Record, sample: f64) -> bool {
    let (taken, so_far) = (record.int(INX), record.float(CVB));
    let value = match record.int(ALG) {
        LOWEST if taken == 0 || sample < so_far => sample,
        HIGHEST if taken == 0 || sample > so_far => sample,
        LOWEST | HIGHEST => so_far,
        _ => (taken as f64 * so_far + sample) / (taken + 1) as f64,
    };
    let complete = taken + 1 >= record.int(N);
    record.set_float(CVB, value);
    record.set_int(INX, if complete { 0 } else { taken + 1 });
    let shown = complete || record.flag(PBUF);
    if shown {
        append(record, &[value]);
    }
    shown
}

fn average(record: &mut Record, samples: &[f64]) -> bool {
    let (size, taken) = (group_size(record), record.int(INX) as usize);
    let samples = &samples[..samples.len().min(record.capacity())];
    let sums = &mut record.extra().sums;
    sums.resize(sums.len().max(samples.len()), 0.0);
    sums.iter_mut().zip(samples).for_each(|(sum, sample)| *sum = if taken == 0 { *sample } else { *sum + sample });
    let complete = taken + 1 >= size;
    if complete {
        sums[..samples.len()].iter_mut().for_each(|sum| *sum *= 1.0 / size as f64);
        let means = sums[..samples.len()].to_vec();
        append(record, &means);
    }
    record.set_int(INX, if complete { 0 } else { taken as i64 + 1 });
    complete
}

fn read(cx: &mut Cx, r: Slot) -> Option<Vec<f64>> {
    let capacity = cx.link_shape(r, INP)?.capacity;
    if cx[r].flag(INPN) && cx[r].int(INPN) != capacity as i64 {
        reset(&mut cx[r]);
    }
    cx[r].set_int(INPN, capacity as i64);
    match cx.read_link(r, INP, |source| source.elements(Element::F64, capacity)) {
        Ok(Some(Array::F64(samples))) if !samples.is_empty() => Some(samples),
        _ => None,
    }
}

fn post(cx: &mut Cx, r: Slot) {
    let alarm = cx.settle_alarm(r);
    if cx[r].follow(NUSE, OUSE) || alarm != 0 {
        cx.post(r, NUSE, alarm | CHANGE);
    }
    cx.post(r, VAL, alarm | CHANGE);
}

struct Compress;

impl Rules for Compress {
    fn init(&self, cx: &mut Cx, r: Slot) {
        let record = &mut cx[r];
        record.set_int(NSAM, record.capacity() as i64);
        reset(record);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        cx[r].pact = true;
        let samples = read(cx, r);
        let record = &mut cx[r];
        let changed = match (samples, record.int(ALG)) {
            (None, _) => {
                record.raise(Status::Link, Severity::Invalid);
                true
            }
            (Some(samples), AVERAGE) => average(record, &samples),
            (Some(samples), CIRCULAR) => {
                append(record, &samples);
                true
            }
            (Some(samples), _) if samples.len() == 1 => reduce_scalar(record, samples[0]),
            (Some(mut samples), _) => reduce_array(record, &mut samples),
        };
        if changed {
            record.set_int(UDF, false);
            cx.stamp(r);
            post(cx, r);
            cx.finish(r);
        }
        cx[r].pact = false;
        true
    }

    fn allows(&self, record: &Record, field: Field) -> Result<(), String> {
        if field == VAL && record.flag(BALG) { Err("a LIFO buffer can only be read".into()) } else { Ok(()) }
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        if matches!(field, RES | ALG | PBUF | BALG | N) {
            reset(&mut cx[r]);
            post(cx, r);
        }
        Ok(())
    }

    fn store_array(&self, record: &mut Record, array: Array) {
        if let Array::F64(samples) = array {
            append(record, &samples[..samples.len().min(record.capacity())]);
        }
    }
}
