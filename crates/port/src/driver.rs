//! The trait that each driver implements.

use std::sync::Arc;

use crate::{Binding, Context, Diagnostic, Record};

/// Where a driver's task runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Shared,
    /// On a thread that serves no client and no scan.
    Protection,
}

/// A binding that a driver has accepted.
pub struct Bind<P> {
    pub point: P,
    /// The raw range, which `LINR "LINEAR"` maps to `EGUL` and `EGUF`.
    pub range: Option<(i64, i64)>,
    pub warning: Option<Diagnostic>,
}

impl<P> Bind<P> {
    pub fn new(point: P) -> Self {
        Self { point, range: None, warning: None }
    }
}

/// A point and its record. A reload that leaves both unchanged keeps the same `Arc` and `id`.
pub struct Bound<P> {
    /// Never used twice in one port.
    pub id: u64,
    pub point: P,
    pub binding: Binding,
    pub record: Arc<dyn Record>,
}

/// All points of a port, in the order of the files.
pub type Points<P> = Arc<[Arc<Bound<P>>]>;

/// A configured port. Building one opens nothing, and neither do `bind` and `check`.
pub trait Driver: Send + Sync + 'static {
    /// A link, resolved so that no request needs parsing or a look-up by name.
    type Point: Send + Sync + 'static;

    /// The driver's name in the configuration.
    const KIND: &'static str;
    const LANE: Lane = Lane::Shared;

    /// Where the device is, for people.
    fn endpoint(&self) -> String;

    /// Names that links may use besides the port's own.
    fn link_ports(&self) -> Vec<String> {
        Vec::new()
    }

    /// Judges one link. The caller adds file and line, and keeps the common parameters to itself.
    fn bind(&self, binding: &Binding) -> Result<Bind<Self::Point>, Diagnostic>;

    /// Judges all links together, and the other records that the port needs: `exists` knows `NAME` and `NAME.FIELD`.
    /// A finding names the index of its point, or none for the port itself.
    fn check(
        &self,
        _points: &[(&Binding, &Self::Point)],
        _exists: &dyn Fn(&str) -> bool,
    ) -> Vec<(Option<usize>, Diagnostic)> {
        Vec::new()
    }

    /// Serves the device until the future is dropped, which must send nothing. After a panic or a return the port
    /// is [`down`](Context::down) and `run` is called again, so it leaves no task behind and calls
    /// [`up`](Context::up) when the device works.
    fn run(&self, context: &mut Context<Self::Point>) -> impl Future<Output = ()> + Send;
}
