//! The parameters that every port has: `CONNECTED`, `FAULT`, `ERRORS` and `RECONNECTS`.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Binding, Bound, Diagnostic, Direction, Health, HealthReport, Interface, Points, Update, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Common {
    Connected,
    Fault,
    Errors,
    Reconnects,
}

impl Common {
    /// Nothing if the link is the driver's business.
    pub(crate) fn bind(binding: &Binding) -> Option<Result<Self, Diagnostic>> {
        let name = binding.link.parameter.as_str();
        let parameter = match name {
            _ if binding.interface == Interface::Stream => return None,
            "CONNECTED" => Self::Connected,
            "FAULT" => Self::Fault,
            "ERRORS" => Self::Errors,
            "RECONNECTS" => Self::Reconnects,
            _ => return None,
        };
        let refuse = |message: String, help: &str| Err(Diagnostic::error(message).help(help));
        Some(if binding.direction == Direction::Output {
            refuse(format!("{name} can only be read"), "use an input record")
        } else if binding.link.address.is_some_and(|address| address != 0) {
            refuse(format!("{name} belongs to the whole port"), "leave the address out")
        } else if parameter == Self::Fault && binding.interface != Interface::Octet {
            refuse("FAULT is a text".into(), "use DTYP \"asynOctetRead\"")
        } else if parameter != Self::Fault && matches!(binding.interface, Interface::Octet | Interface::Array) {
            refuse(format!("{name} is a number"), "use DTYP \"asynInt32\"")
        } else {
            binding.link.options.allow(&[]).map(|()| parameter)
        })
    }

    pub(crate) fn value(self, report: &HealthReport) -> Value {
        match self {
            Self::Connected => report.connected.into(),
            Self::Fault => Value::text(&report.fault),
            Self::Errors => Value::Int(report.errors as i64),
            Self::Reconnects => Value::Int(report.reconnects as i64),
        }
    }
}

/// Sends each change of health to the records that show it, and everything to records that are new.
pub(crate) async fn publish(health: Arc<Health>, points: Arc<Mutex<Points<Common>>>) {
    let mut shown: Option<(HealthReport, Points<Common>)> = None;
    loop {
        let (report, current) = (health.report(), points.lock().clone());
        let before = shown.as_ref().filter(|(_, earlier)| Arc::ptr_eq(earlier, &current));
        let changed = |bound: &&Arc<Bound<Common>>| {
            before.is_none_or(|(earlier, _)| bound.point.value(earlier) != bound.point.value(&report))
        };
        current.iter().filter(changed).for_each(|bound| bound.record.push(Update::value(bound.point.value(&report))));
        shown = Some((report, current));
        health.changed.notified().await;
    }
}
