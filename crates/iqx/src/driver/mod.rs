//! The port: judges links, and runs the model on the protection lane.

mod etherbone;
mod point;
mod saver;
mod task;
mod wiring;

use asynd_port::{Bind, Binding, Context, Diagnostic, Driver, Lane};
use parking_lot::Mutex;

use crate::config::{Bus, Setup};
use crate::session::Saved;
use point::Point;

pub struct Iqx {
    setup: Setup,
    /// The latest state, so that a task that is started again doesn't reset a running source for want of a store.
    memory: Mutex<Option<Saved>>,
}

impl Iqx {
    pub fn new(setup: Setup) -> Self {
        Self { setup, memory: Mutex::new(None) }
    }
}

impl Driver for Iqx {
    type Point = Point;

    const KIND: &'static str = "iqx";
    const LANE: Lane = Lane::Protection;

    fn endpoint(&self) -> String {
        match &self.setup.bus {
            Bus::Etherbone(gateway) => gateway.endpoint.clone(),
            Bus::Records => "records".into(),
        }
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        Point::bind(&self.setup, binding).map(Bind::new)
    }

    fn check(&self, _: &[(&Binding, &Point)], exists: &dyn Fn(&str) -> bool) -> Vec<(Option<usize>, Diagnostic)> {
        let wired = self.setup.devices.iter().filter(|_| self.setup.bus == Bus::Records);
        wired.flat_map(|spec| wiring::missing(spec, exists)).map(|finding| (None, finding)).collect()
    }

    async fn run(&self, context: &mut Context<Point>) {
        task::Task::new(&self.setup, &self.memory, context).run().await;
    }
}
