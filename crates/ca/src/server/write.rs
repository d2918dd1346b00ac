//! A client's puts: access check, log line, and the reply once they have completed.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use asynd_port::{Severity, Value};
use asynd_records::{Waiter, display};

use super::session::{Open, Session, Violation};
use crate::dbr::{Basic, Class, Dbr};
use crate::wire::{Header, command, status};

const PUT_ACKT: u16 = 35;
const PUT_ACKS: u16 = 36;
const MAX_OPEN_PUTS: usize = 100_000;

fn reply(out: &mut Vec<u8>, request: Header, code: u32, cause: Option<&str>) {
    let header = Header { first: code, ..request };
    match cause {
        Some(cause) => header.write_text(out, cause),
        None => header.write(out, &[]),
    }
}

impl Session {
    pub(super) fn write(&mut self, header: Header, payload: &[u8]) -> Result<(), Violation> {
        let Some(open) = self.open(header.first)? else { return Ok(()) };
        let dbr = match header.kind {
            PUT_ACKT | PUT_ACKS => Dbr { basic: Basic::Enum, class: Class::Plain },
            code => Dbr::from_code(code).ok_or("a put has an unknown type")?,
        };
        let values = dbr.decode(header.count, payload).ok_or("a put is shorter than it says")?.values;
        let value = values.get(0).filter(|_| values.len() == 1).unwrap_or(Value::Array(values));
        // Rights are judged now, not as the client was last told them.
        let judged = self.server.database.read(open.channel, |view| {
            (self.rights(view).write, format!("{}.{}", view.record_name(), view.field_name()), view.display())
        });
        let Some((allowed, channel, old)) = judged else { return Ok(()) };
        let (user, host, new) = (self.user.as_str(), self.peer.ip(), display(&value));
        if !allowed {
            self.server.statistics.denied_writes.fetch_add(1, Ordering::Relaxed);
            tracing::warn!(channel, user, %host, old, new, "write denied");
            self.conclude(header, open, Err((status::NO_WRITE_ACCESS, "write access denied".into())));
            return Ok(());
        }
        let acknowledges = matches!(header.kind, PUT_ACKT | PUT_ACKS);
        tracing::info!(channel, user, %host, old, new, "{}", if acknowledges { "acknowledge" } else { "write" });
        let (database, number) = (&self.server.database, value.as_i64().unwrap_or(0));
        let mut result = Ok(());
        match header.kind {
            PUT_ACKT => database.acknowledge_transient(open.channel, number != 0),
            PUT_ACKS => database.acknowledge(open.channel, Severity::from_index(number)),
            _ if header.command == command::WRITE => result = database.put(open.channel, value),
            _ if self.outbox.lock().open_puts >= MAX_OPEN_PUTS => result = Err("too many puts are open".into()),
            _ => {
                database.put_and_complete(open.channel, value, self.waiter(header));
                return Ok(());
            }
        }
        self.conclude(header, open, result.map_err(|cause| (status::PUT_FAILED, format!("{channel}: {cause}"))));
        Ok(())
    }

    fn conclude(&self, request: Header, open: Open, result: Result<(), (u32, String)>) {
        match (request.command, result) {
            (command::WRITE, Ok(())) => {}
            (command::WRITE, Err((code, cause))) => self.send_error(request, open.client_id, code, &cause),
            (_, Ok(())) => reply(&mut self.outbox.lock().ready, request, status::NORMAL, None),
            (_, Err((code, cause))) => {
                reply(&mut self.outbox.lock().ready, request, code, self.wants_causes.then_some(&cause))
            }
        }
    }

    fn waiter(&self, request: Header) -> Waiter {
        self.outbox.lock().open_puts += 1;
        let (outbox, wants_causes) = (Arc::downgrade(&self.outbox), self.wants_causes);
        let done = move |result: Result<(), String>| {
            let Some(outbox) = outbox.upgrade() else { return };
            outbox.add(|queued| {
                queued.open_puts -= 1;
                let code = if result.is_ok() { status::NORMAL } else { status::PUT_FAILED };
                reply(&mut queued.ready, request, code, result.err().filter(|_| wants_causes).as_deref());
            });
        };
        Waiter { done: Box::new(done), client: Some(Arc::downgrade(&self.presence)) }
    }
}
