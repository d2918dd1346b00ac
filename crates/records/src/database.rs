//! The running records, and the channel interface that servers use: find, read, write, subscribe.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, Weak};

use asynd_port::{Array, Element, Severity, Value};
use parking_lot::{Mutex, RwLock};

use crate::engine::{Completion, Cx, Slot, Watch, characters};
use crate::layout::Layout;
use crate::record::RecordId;
use crate::scan::Scans;
use crate::schema::Type;
use crate::state::State;
use crate::worker::{Job, Worker};
use crate::{Channel, Remote, ScanReport, View, Waiter, Watcher};

const REMOVED: &str = "the record has been removed";

pub struct Database {
    pub(crate) me: Weak<Self>,
    /// Read for all processing; written only to change links or records.
    pub(crate) layout: RwLock<Layout>,
    pub(crate) scans: Scans,
    pub(crate) worker: Arc<Worker>,
    pub(crate) remote: Option<Arc<dyn Remote>>,
    pub(crate) state: OnceLock<Arc<State>>,
    listeners: Mutex<Vec<Box<dyn Fn() + Send>>>,
}

impl Database {
    /// Empty, and with nothing running.
    pub fn new(remote: Option<Arc<dyn Remote>>) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            layout: RwLock::default(),
            scans: Scans::new(me.clone()),
            worker: Arc::default(),
            remote,
            state: OnceLock::new(),
            listeners: Mutex::default(),
        })
    }

    /// Starts scans, delays and `CP` links.
    pub fn start(&self) -> std::io::Result<()> {
        let (worker, me) = (self.worker.clone(), self.me.clone());
        std::thread::Builder::new().name("records".into()).spawn(move || worker.run(&me))?;
        self.scans.start();
        Ok(())
    }

    /// Ends what [`start`](Self::start) began.
    pub fn stop(&self) {
        self.scans.stop();
        self.worker.stop();
    }

    #[inline]
    pub(crate) fn with<T>(&self, id: RecordId, work: impl FnOnce(&mut Cx, Slot) -> T) -> Option<T> {
        self.within(&self.layout.read(), id, work)
    }

    #[inline]
    pub(crate) fn within<T>(&self, layout: &Layout, id: RecordId, work: impl FnOnce(&mut Cx, Slot) -> T) -> Option<T> {
        let place = layout.place(id)?;
        let mut records = layout.sets[place.set as usize].lock();
        Some(work(&mut Cx::new(self, layout, &mut records), Slot(place.slot)))
    }

    /// Locks once for each stretch of records that share a lock set.
    #[inline]
    pub(crate) fn for_each(&self, ids: &[RecordId], mut work: impl FnMut(&mut Cx, Slot)) {
        const LONGEST_STRETCH: usize = 256;
        let mut ids = ids.iter().copied().peekable();
        while let Some(first) = ids.next() {
            self.with(first, |cx, r| {
                work(cx, r);
                let layout = cx.layout;
                let set = |id| layout.place(id).map(|place| place.set);
                for id in std::iter::from_fn(|| ids.next_if(|&id| set(id) == set(first))).take(LONGEST_STRETCH) {
                    work(cx, layout.slot(id));
                }
            });
        }
    }

    /// `NAME`, `NAME.FIELD` or `NAME.FIELD$`.
    pub fn find(&self, name: &str) -> Option<Channel> {
        self.layout.read().find(name)
    }

    /// Gives nothing once the record has been removed.
    #[inline]
    pub fn read<T>(&self, channel: Channel, read: impl FnOnce(&View) -> T) -> Option<T> {
        self.with(channel.record, |cx, r| read(&View::new(cx, r, channel.field, channel.long)))
    }

    /// Reads `VAL` of every record, in the order of the files.
    pub fn read_all(&self, mut read: impl FnMut(&View)) {
        let order = self.layout.read().order.clone();
        self.for_each(&order, |cx, r| read(&cx.view(r, crate::field::VAL)));
    }

    pub fn record_count(&self) -> usize {
        self.layout.read().order.len()
    }

    fn put_link(&self, channel: Channel, value: &Value) -> Option<Result<(), String>> {
        let Type::Link(role) = self.layout.read().place(channel.record)?.kind.type_of(channel.field) else {
            return None;
        };
        let textual = channel.long || matches!(value, Value::Text(_) | Value::Array(_));
        Some(if textual { self.relink(channel, role, &characters(value)) } else { Err("a link is a text".into()) })
    }

    /// Writes, and starts what processing follows.
    pub fn put(&self, channel: Channel, value: Value) -> Result<(), String> {
        let direct = self.put_link(channel, &value);
        direct.or_else(|| self.with(channel.record, |cx, r| cx.put(r, channel, value))).unwrap_or(Err(REMOVED.into()))
    }

    /// The same, and tells the waiter when all that has ended and a saved field is on disk.
    pub fn put_and_complete(&self, channel: Channel, value: Value, waiter: Waiter) {
        let done = match self.state.get() {
            Some(state) if self.is_saved(channel) => state.then_save(waiter.done),
            _ => waiter.done,
        };
        let completion = Completion::new(channel.record, done);
        let result = self.put_link(channel, &value).unwrap_or_else(|| {
            let started = self.with(channel.record, |cx, r| {
                cx.put_and_complete(r, channel, value, completion.clone(), waiter.client)
            });
            started.ok_or_else(|| REMOVED.into())
        });
        result.unwrap_or_else(|cause| completion.fail(&cause));
    }

    /// A text as `dbpf` reads it: for an array, its characters or a JSON list.
    pub fn value_for(&self, channel: Channel, text: &str) -> Value {
        let shape = self.read(channel, |view| view.shape()).filter(|shape| shape.capacity > 1);
        let items = crate::link::constants(text).ok().filter(|_| text.starts_with('['));
        match (shape, items) {
            (Some(shape), Some(items)) if !channel.long => {
                let mut array = Array::new(if shape.element.range().is_some() { Element::I64 } else { shape.element });
                items.iter().for_each(|item| array.push(item));
                array.into()
            }
            (Some(shape), _) if shape.holds_characters() => Array::U8(text.bytes().chain([0]).collect()).into(),
            _ => Value::text(text),
        }
    }

    fn is_saved(&self, channel: Channel) -> bool {
        use crate::field::{B0, VAL};
        // A bit changes VAL too.
        let counts = |&field: &_| field == channel.field || (field == VAL && channel.field.within(B0, 32).is_some());
        self.with(channel.record, |cx, r| cx[r].extra.as_ref().is_some_and(|extra| extra.saved.iter().any(counts)))
            == Some(true)
    }

    pub fn acknowledge(&self, channel: Channel, severity: Severity) {
        self.with(channel.record, |cx, r| cx.acknowledge(r, severity));
    }

    pub fn acknowledge_transient(&self, channel: Channel, needed: bool) {
        self.with(channel.record, |cx, r| cx.acknowledge_transient(r, needed));
    }

    /// The watcher gets the present value at once, and then each event of the mask.
    pub fn subscribe(&self, channel: Channel, mask: u8, watcher: Arc<dyn Watcher>) {
        self.with(channel.record, |cx, r| {
            watcher.update(&cx.view_of(channel));
            cx[r].watches.reserve_exact(1);
            cx[r].watches.push(Watch { field: channel.field, long: channel.long, mask, watcher });
        });
    }

    /// No update reaches the watcher after this.
    pub fn unsubscribe(&self, channel: Channel, watcher: &dyn Watcher) {
        self.with(channel.record, |cx, r| {
            cx[r].watches.retain(|watch| !std::ptr::addr_eq(Arc::as_ptr(&watch.watcher), watcher));
        });
    }

    /// Calls back whenever channels may have gone or access rights changed; maybe under a record's lock.
    pub fn on_change(&self, listener: impl Fn() + Send + 'static) {
        self.listeners.lock().push(Box::new(listener));
    }

    pub(crate) fn announce_change(&self) {
        self.listeners.lock().iter().for_each(|listener| listener());
    }

    pub fn scan_reports(&self) -> Vec<ScanReport> {
        self.scans.report()
    }

    /// Rises between one call and the next for as long as delays and events are served.
    pub fn heartbeats(&self) -> u64 {
        let seen = self.worker.heartbeats.load(Ordering::Relaxed);
        self.worker.submit(2, Job::Heartbeat);
        seen
    }

    /// Events and link writes that found the queue full.
    pub fn dropped_jobs(&self) -> u64 {
        self.worker.dropped.load(Ordering::Relaxed)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.stop();
    }
}
