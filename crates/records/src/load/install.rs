//! Putting a load in the place of the running records. The first load is no different from a reload.

use std::sync::Arc;

use asynd_port::{Done, Status};
use parking_lot::Mutex;

use super::Loaded;
use crate::Database;
use crate::engine::event::{ALARM, CHANGE, PROPERTY};
use crate::engine::{Completion, Cx, Slot};
use crate::field::*;
use crate::layout::Layout;
use crate::mirror::Follower;
use crate::record::{Record, RecordId};
use crate::scan::PASSIVE;
use crate::schema::Type;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
}

/// Installed records whose `PINI` is still to come.
#[must_use]
pub struct Installed {
    pub changes: Changes,
    initial: Vec<RecordId>,
    /// New links that follow a channel.
    followers: Vec<Arc<Follower>>,
}

/// What a changed record takes over from its earlier self.
struct Heritage {
    id: RecordId,
    fields: Vec<(Field, Vec<u8>)>,
}

impl Database {
    /// Takes a load that has no errors. Unchanged records go on undisturbed; changed ones keep value and clients.
    pub fn install(&self, loaded: Loaded) -> Installed {
        let Loaded { names, mut records, plans, .. } = loaded;
        let mut guard = self.layout.write();
        let layout = &mut *guard;
        let reload = std::mem::replace(&mut layout.installed, true);
        let mut changes = Changes::default();
        let (mut fresh, mut heritages) = (Vec::new(), Vec::new());
        for record in records.iter_mut() {
            match self.within(layout, record.id, |cx, r| self.take_over(cx, r, record)) {
                Some(None) => continue,
                Some(Some(heritage)) => heritages.push(heritage),
                None => changes.added += 1,
            }
            fresh.push((record.kind.rank, record.id));
        }
        changes.changed = heritages.len();
        let earlier: Vec<Vec<Record>> = std::mem::take(&mut layout.sets).into_iter().map(Mutex::into_inner).collect();
        layout.names = names;
        layout.fill(records);
        let targets = earlier.iter().flatten().flat_map(Record::links).filter_map(|link| link.target());
        self.disconnect(layout, targets.map(|target| &target.way));
        for record in earlier.iter().flatten() {
            record.extra.iter().for_each(|extra| extra.abandon_puts());
            if layout.place(record.id).is_none() {
                self.scans.remove(record.id);
                changes.removed += 1;
            }
        }
        fresh.sort_unstable();
        let fresh: Vec<RecordId> = fresh.into_iter().map(|(_, id)| id).collect();
        let (initial, followers) = self.bring_up(layout, &fresh, &heritages, reload);
        plans.into_iter().for_each(|plan| plan.commit());
        drop(guard);
        self.announce_change();
        Installed { changes, initial, followers }
    }

    /// Leaves in `new` the record that is to run, and in the lock set the one that is to go.
    fn take_over(&self, cx: &mut Cx, r: Slot, new: &mut Record) -> Option<Heritage> {
        if cx[r].fingerprint == new.fingerprint {
            std::mem::swap(&mut cx[r], new);
            new.name = cx[r].name;
            return None;
        }
        if cx[r].pact {
            self.worker.cancel_resume(new.id);
        }
        let kept = new.extra.iter().flat_map(|extra| extra.saved.iter().copied()).chain([VAL]);
        let fields = kept.filter_map(|field| Some((field, cx.saved_text(r, field)?))).collect();
        let old = &mut cx[r];
        (new.watches, new.time) = (std::mem::take(&mut old.watches), old.time);
        // The value of an input is good only for the address that it came from.
        let link = new.kind.device_link();
        if old.text(link) == new.text(link) || new.kind.has(OUT) {
            (new.stat, new.sevr) = (old.stat, old.sevr);
            old.message().cloned().into_iter().for_each(|message| new.extra().message = Some(message));
            if let Some(extra) = old.extra.as_mut().filter(|extra| !extra.stale.is_empty() && new.device().is_none()) {
                new.extra().stale = std::mem::take(&mut extra.stale);
            }
        } else {
            (new.stat, new.sevr) = (Status::Link, asynd_port::Severity::Invalid);
        }
        Some(Heritage { id: new.id, fields })
    }

    /// Gives those that process at the start, in order.
    fn bring_up(
        &self,
        layout: &mut Layout,
        fresh: &[RecordId],
        heritages: &[Heritage],
        reload: bool,
    ) -> (Vec<RecordId>, Vec<Arc<Follower>>) {
        let heritages: foldhash::HashMap<_, _> =
            heritages.iter().map(|heritage| (heritage.id, &heritage.fields)).collect();
        let restore = |cx: &mut Cx, r: Slot, links_too: bool| {
            let saved = || {
                let fields = cx[r].extra.iter().flat_map(|extra| extra.saved.iter().copied());
                fields.filter_map(|field| Some((field, self.state.get()?.saved(cx.name(r), field.name())?))).collect()
            };
            let mut fields: Vec<_> = heritages.get(&cx[r].id).map_or_else(saved, |fields| fields.to_vec());
            let (kind, bound) = (cx[r].kind, cx[r].device().is_some());
            fields.retain(|(field, _)| match kind.type_of(*field) {
                Type::Link(_) => links_too && !(bound && *field == kind.device_link()),
                _ => true,
            });
            for (field, text) in &fields {
                if let Some(error) = cx.restore(r, *field, text).err().filter(|_| links_too) {
                    tracing::warn!("{}.{} is not restored: {error}", cx.name(r), field.name());
                }
            }
            fields.iter().any(|(field, _)| *field == VAL)
        };
        if reload || self.state.get().is_some() {
            self.each(layout, fresh, |cx, r| _ = restore(cx, r, true));
        }

        let (mut links, mut saved) = (Vec::new(), Vec::new());
        for record in layout.sets.iter_mut().flat_map(|set| set.get_mut().iter()) {
            links.extend(record.links().filter(|link| link.target().is_some()).map(|link| (record.id, link.field)));
            saved.extend(record.extra.as_ref().filter(|extra| !extra.saved.is_empty()).map(|_| record.id));
        }
        let followers: Vec<_> = links.iter().filter_map(|&(id, field)| self.connect(layout, id, field)).collect();
        let pairs: Vec<_> =
            links.iter().filter_map(|&(id, field)| Some((id, layout.record_mut(id)?.link(field)?.direct()?))).collect();
        layout.partition(&pairs);
        self.state.get().into_iter().for_each(|state| state.set_records(saved.clone()));

        let mut initial = Vec::new();
        self.each(layout, fresh, |cx, r| {
            let record = &mut cx[r];
            if record.flag(UDF) && record.stat == Status::Udf {
                record.sevr = record.severity(UDFS);
            }
            record.kind.rules.init(cx, r);
            // Again, because constants and empty arrays have come in between.
            let restored = (cx[r].extra.is_some() || reload) && restore(cx, r, false);
            if restored || cx[r].device().is_some_and(|device| device.is_output()) {
                cx.start_from_value(r, restored);
            }
            if cx[r].scan != PASSIVE || reload {
                cx.reschedule(r);
            }
            cx.post_all(r, CHANGE | ALARM | PROPERTY);
            // A reload sends nothing to a device, and a changed record has been started before.
            let changed = reload && heritages.contains_key(&cx[r].id);
            let writes = cx[r].device().is_some_and(|device| device.is_output());
            let disturbs =
                reload && (writes || (changed && (restored || cx[r].is_linked(FLNK)) && cx[r].device().is_none()));
            if cx[r].flag(PINI) && !disturbs {
                initial.push((cx[r].int(PINI), cx[r].int(PHAS), initial.len(), cx[r].id));
            }
        });
        followers.iter().for_each(|(follower, monitor)| self.prime(layout, follower, *monitor));
        initial.sort_unstable();
        let monitors = followers.into_iter().filter(|(_, monitor)| *monitor).map(|(follower, _)| follower);
        (initial.into_iter().map(|entry| entry.3).collect(), monitors.collect())
    }

    fn each(&self, layout: &Layout, ids: &[RecordId], mut work: impl FnMut(&mut Cx, Slot)) {
        for stretch in ids.chunk_by(|&one, &other| {
            layout.place(one).map(|place| place.set) == layout.place(other).map(|place| place.set)
        }) {
            self.within(layout, stretch[0], |cx, _| stretch.iter().for_each(|&id| work(cx, layout.slot(id))));
        }
    }

    /// Processes the `PINI` records. `written` is called when the outputs among them, and all that follows from
    /// those, are through.
    pub fn process_initial(&self, installed: Installed, written: Done) {
        let completion = Completion::new(RecordId(u32::MAX), written);
        self.for_each(&installed.initial, |cx, r| {
            if !cx[r].pact && cx[r].device().is_some_and(|device| device.is_output()) {
                cx[r].extra().completion.get_or_insert(completion.clone());
            }
            cx.process(r);
        });
        // `PINI` can have changed a value with no monitor posted.
        for follower in installed.followers.iter().filter(|_| !installed.initial.is_empty()) {
            follower.local().and_then(|channel| self.read(channel, |view| follower.mirror.refresh(view)));
        }
    }
}

impl Cx<'_> {
    fn start_from_value(&mut self, r: Slot, restored: bool) {
        if !self[r].flag(UDF) {
            // Limits that have been tightened since the value was saved hold for it too.
            self[r].hold_within_drive_limits();
            self.align(r);
        }
        if restored && self[r].stat == Status::Udf && (self[r].kind.has(OUT) || self[r].device().is_none()) {
            (self[r].stat, self[r].sevr) = Default::default();
        } else if restored && self[r].stat == Status::Udf {
            self[r].sevr = self[r].severity(UDFS);
        }
        self.take_as_in_force(r);
    }
}
