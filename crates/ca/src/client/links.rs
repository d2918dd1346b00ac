//! Links to the records of other IOCs.

use std::sync::Arc;

use asynd_port::{Text, Value};
use asynd_records::{Mirror, Remote, RemoteChannel, Sample, event};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::{Client, Connected, RETRY};
use crate::dbr::{Basic, Class, Dbr};

pub struct Links {
    pub client: Arc<Client>,
    pub runtime: Handle,
}

type Current = Arc<Mutex<Option<Arc<Connected>>>>;

struct Link {
    current: Current,
    task: AbortHandle,
}

impl Remote for Links {
    fn open(&self, name: &str, mirror: Arc<Mirror>, monitor: bool) -> Box<dyn RemoteChannel> {
        let (current, client, name) = (Current::default(), self.client.clone(), name.to_owned());
        let shared = current.clone();
        let task = self.runtime.spawn(async move {
            loop {
                let channel = Arc::new(client.connect(&name).await);
                *shared.lock() = Some(channel.clone());
                mirror.connect(channel.shape());
                if monitor {
                    follow(&channel, mirror.clone()).await;
                }
                channel.closed().await;
                tracing::warn!(channel = name, server = %channel.server(), "link disconnected");
                *shared.lock() = None;
                drop(channel);
                mirror.disconnect();
                tokio::time::sleep(RETRY / 5).await;
            }
        });
        Box::new(Link { current, task: task.abort_handle() })
    }
}

async fn follow(channel: &Connected, mirror: Arc<Mirror>) {
    let states: Arc<Mutex<Vec<Text>>> = Arc::default();
    let enumerated = channel.native == Basic::Enum;
    if enumerated {
        let (states, dbr) = (states.clone(), Dbr { basic: Basic::Enum, class: Class::Graphic });
        channel
            .subscribe(dbr, 1, event::PROPERTY, move |reply| {
                *states.lock() = reply.map(|reply| reply.states).unwrap_or_default()
            })
            .await;
    }
    let dbr = Dbr { basic: channel.native, class: Class::Time };
    let update = move |reply: Result<crate::Reply, String>| {
        mirror.set(reply.ok().map(|reply| {
            let index = reply.values.get(0).and_then(|index| index.as_i64()).filter(|_| enumerated);
            let state = index.and_then(|index| states.lock().get(index as usize).cloned());
            Sample { values: reply.values, state, status: reply.status, severity: reply.severity, time: reply.time }
        }));
    };
    channel.subscribe(dbr, 0, event::VALUE | event::ALARM, update).await;
}

impl RemoteChannel for Link {
    fn put(&self, value: Value) -> bool {
        self.current.lock().as_ref().is_some_and(|channel| channel.send(value))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}
