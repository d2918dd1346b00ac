//! Connecting links to what they name. It needs the whole layout, so nothing processes meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::engine::Watch;
use crate::engine::event::{ALARM, CHANGE, VALUE};
use crate::field::*;
use crate::layout::Layout;
use crate::link::{Content, Link, Process, Way};
use crate::mirror::{Change, End, Follower, Mirror};
use crate::record::{Object, Record, RecordId};
use crate::schema::{Role, Type};
use crate::worker::Job;
use crate::{Channel, Database, Watcher};

impl Database {
    /// Follows a channel by name, here if it is here. The mirror of a local one is still to be [primed](Self::prime).
    pub(crate) fn follow(&self, layout: &Layout, name: &str, mirror: Arc<Mirror>, monitor: bool) -> Follower {
        let end = match (layout.find(name), &self.remote) {
            (Some(channel), _) => End::Local(channel),
            (None, Some(remote)) => End::Remote(remote.open(name, mirror.clone(), monitor)),
            (None, None) => End::Nowhere,
        };
        Follower { mirror, end }
    }

    /// Gives the mirror of a local channel its first value, and with `monitor` all later ones.
    pub(crate) fn prime(&self, layout: &Layout, follower: &Follower, monitor: bool) {
        let Some(channel) = follower.local() else { return };
        self.within(layout, channel.record, |cx, r| {
            follower.mirror.connect(cx.view_of(channel).shape());
            if monitor {
                follower.mirror.update(&cx.view_of(channel));
                let watcher = follower.mirror.clone();
                cx[r].watches.push(Watch { field: channel.field, long: channel.long, mask: VALUE | ALARM, watcher });
            }
        });
    }

    fn mirror_for(&self, record: &Record, process: Process) -> Arc<Mirror> {
        let (worker, id, priority, shows_state) =
            (self.worker.clone(), record.id, record.int(PRIO), record.kind.has(INAV));
        let queued = Arc::new(AtomicBool::new(false));
        Mirror::new(move |change| {
            if change != Change::Value && shows_state {
                worker.submit(priority, Job::Wake(id));
            }
            let processes = matches!(process, Process::Cp | Process::Cpp) && change != Change::Connected;
            if processes && !queued.swap(true, Ordering::SeqCst) {
                worker.submit(
                    priority,
                    Job::Follow { record: id, passive_only: process == Process::Cpp, queued: queued.clone() },
                );
            }
        })
    }

    /// Resolves one link, unless it leads to the right place already. Gives a follower that is new, with whether
    /// it is to monitor.
    pub(crate) fn connect(&self, layout: &mut Layout, id: RecordId, field: Field) -> Option<(Arc<Follower>, bool)> {
        let monitor = layout.place(id)?.kind.type_of(field) == Type::Link(Role::In);
        let way = self.within(layout, id, |cx, r| {
            let target = cx[r].link(field)?.target()?;
            let local = layout.find(&target.name);
            match (local, &target.way) {
                (Some(channel), _) if matches!(target.process, Process::Npp | Process::Pp) => {
                    Some(Way::Direct(channel))
                }
                (_, Way::Followed(follower)) if follower.local() == local => None,
                _ => Some(Way::Followed(Arc::new(self.follow(
                    layout,
                    &target.name,
                    self.mirror_for(&cx[r], target.process),
                    monitor,
                )))),
            }
        })??;
        let follower = if let Way::Followed(follower) = &way { Some((follower.clone(), monitor)) } else { None };
        if let Content::Record(target) = &mut layout.record_mut(id)?.link_mut(field)?.content {
            let earlier = std::mem::replace(&mut target.way, way);
            self.disconnect(layout, [&earlier]);
            // A reload has taken the source away, which a `CP` link must show.
            if let Way::Followed(earlier) = earlier {
                earlier.mirror.disconnect();
            }
        }
        follower
    }

    pub(crate) fn disconnect<'a>(&self, layout: &Layout, ways: impl IntoIterator<Item = &'a Way>) {
        let follower = |way: &'a Way| if let Way::Followed(follower) = way { Some(&**follower) } else { None };
        self.unfollow(layout, ways.into_iter().filter_map(follower));
    }

    /// Goes through each source's watches once, for thousands of links can follow one record.
    pub(crate) fn unfollow<'a>(&self, layout: &Layout, followers: impl IntoIterator<Item = &'a Follower>) {
        let address = |follower: &Follower| Some((follower.local()?.record, Arc::as_ptr(&follower.mirror).addr()));
        let mut leaving: Vec<_> = followers.into_iter().filter_map(address).collect();
        leaving.sort_unstable();
        for of_one in leaving.chunk_by(|one, other| one.0 == other.0) {
            let source = of_one[0].0;
            let stays = |watch: &Watch| of_one.binary_search(&(source, Arc::as_ptr(&watch.watcher).addr())).is_err();
            self.within(layout, source, |cx, r| cx[r].watches.retain(stays));
        }
    }

    /// A client changes a link.
    pub(crate) fn relink(&self, channel: Channel, role: Role, text: &[u8]) -> Result<(), String> {
        let (id, field) = (channel.record, channel.field);
        let link = Link::parse(field, role, &text[..text.len().min(1023)])?;
        let layout = &mut *self.layout.write();
        let earlier = self.within(layout, id, |cx, r| {
            cx.check_enabled(r, field)?;
            if matches!(link.content, Content::Device)
                || (field == cx[r].kind.device_link() && cx[r].device().is_some())
            {
                return Err("the link to a device cannot change while running".to_owned());
            }
            let earlier = cx[r].link_mut(field).map(|link| std::mem::replace(&mut link.content, Content::Empty));
            cx[r].set_object(field, Object::Link(Box::new(link)));
            Ok(earlier)
        });
        if let Some(Content::Record(target)) = earlier.ok_or("the record has been removed")?? {
            self.disconnect(layout, [&target.way]);
        }
        if let Some((follower, monitor)) = self.connect(layout, id, field) {
            self.prime(layout, &follower, monitor);
        }
        if let Some(other) = layout.record_mut(id).and_then(|record| record.link(field)?.direct()) {
            layout.join(id, other);
        }
        self.within(layout, id, |cx, r| {
            cx.post(r, field, CHANGE);
            cx[r].kind.rules.changed(cx, r, field)
        })
        .unwrap_or(Ok(()))
    }
}
