//! Who may read and write what, by the rules of an access security file.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use asynd_port::{Element, Severity};
use asynd_syntax::Diagnostic;
use asynd_syntax::acf::{self, Permission};
use parking_lot::Mutex;

use crate::calc::{INPUTS, Program};
use crate::field::bits;
use crate::mirror::{Follower, Mirror};
use crate::view::Readable;
use crate::{Database, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights {
    pub read: bool,
    pub write: bool,
}

struct Rule {
    level: u8,
    permission: Permission,
    /// Nothing admits all.
    users: Option<Vec<String>>,
    hosts: Option<Vec<IpAddr>>,
    condition: Option<Program>,
    /// Whether the condition held when clients were last told.
    announced: AtomicBool,
}

struct Group {
    name: String,
    inputs: Vec<(usize, String)>,
    followers: Mutex<Vec<(usize, Follower)>>,
    rules: Vec<Rule>,
}

impl Group {
    /// An input that is missing, disconnected or invalid makes the condition false.
    fn holds(&self, rule: &Rule) -> bool {
        let Some(program) = &rule.condition else { return true };
        let (mut inputs, followers) = ([0.0; INPUTS], self.followers.lock());
        for input in bits(program.reads) {
            let mirror =
                followers.iter().rfind(|(index, _)| *index == input).map(|(_, follower)| follower.mirror.lock());
            let sample = mirror
                .as_ref()
                .and_then(|mirror| mirror.sample.as_ref())
                .filter(|sample| sample.severity < Severity::Invalid);
            match sample.and_then(|sample| sample.number(0, Element::F64)) {
                Some(number) => inputs[input] = number.float(),
                None => return false,
            }
        }
        (program.run(&mut inputs, 0.0) - 1.0).abs() < 0.01
    }

    /// Tells whether any condition has changed.
    fn review(&self) -> bool {
        self.rules
            .iter()
            .filter(|rule| rule.announced.swap(self.holds(rule), Ordering::Relaxed) != self.holds(rule))
            .count()
            > 0
    }
}

pub struct Access {
    groups: Vec<Arc<Group>>,
    database: Mutex<Weak<Database>>,
}

impl Access {
    /// Looks up the addresses of hosts. One that has none gets a warning, and admits nobody.
    pub fn new(file: acf::Rules, diagnostics: &mut Vec<Diagnostic>) -> Self {
        let mut addresses = |group: &acf::Members| {
            let mut found = Vec::new();
            for host in &group.members {
                match (host.as_str(), 0).to_socket_addrs() {
                    Ok(addresses) => found.extend(addresses.map(|address| address.ip())),
                    Err(_) => diagnostics
                        .push(group.place.warning(format!("host `{host}` has no address, so it is not admitted"))),
                }
            }
            found
        };
        let hosts: Vec<Vec<IpAddr>> = file.hosts.iter().map(&mut addresses).collect();
        let mut rule = |rule: acf::Rule| Rule {
            level: rule.level,
            permission: rule.permission,
            users: (!rule.users.is_empty())
                .then(|| rule.users.iter().flat_map(|&group| file.users[group].members.clone()).collect()),
            hosts: (!rule.hosts.is_empty())
                .then(|| rule.hosts.iter().flat_map(|&group| hosts[group].clone()).collect()),
            condition: rule.calc.and_then(|(text, place)| {
                let assigns = |program: Program| {
                    if program.writes == 0 { Ok(program) } else { Err("a rule cannot assign".into()) }
                };
                let program = Program::compile(text.as_bytes()).and_then(assigns);
                program.map_err(|error| diagnostics.push(place.error(format!("wrong CALC expression: {error}")))).ok()
            }),
            announced: AtomicBool::new(false),
        };
        let group = |group: acf::Group| {
            let rules = group.rules.into_iter().map(&mut rule).collect();
            Arc::new(Group { name: group.name, inputs: group.inputs, followers: Mutex::default(), rules })
        };
        Self { groups: file.groups.into_iter().map(group).collect(), database: Mutex::default() }
    }

    pub fn group_names(&self) -> impl Iterator<Item = &str> {
        self.groups.iter().map(|group| group.name.as_str())
    }

    /// Follows the inputs of the conditions, among the records as they are now.
    pub fn attach(&self, database: &Arc<Database>) {
        self.detach();
        *self.database.lock() = Arc::downgrade(database);
        let layout = database.layout.read();
        for group in &self.groups {
            for (index, name) in &group.inputs {
                let (watching, listening) = (Arc::downgrade(group), Arc::downgrade(database));
                let mirror = Mirror::new(move |_| {
                    let changed = watching.upgrade().is_some_and(|group| group.review());
                    listening.upgrade().filter(|_| changed).into_iter().for_each(|database| database.announce_change());
                });
                let follower = database.follow(&layout, name, mirror, true);
                database.prime(&layout, &follower, true);
                group.followers.lock().push((*index, follower));
            }
            group.review();
        }
        database.announce_change();
    }

    /// A record whose group is not in the file is in `DEFAULT`.
    pub fn rights(&self, view: &View, user: &str, host: IpAddr) -> Rights {
        let (name, level) = view.security();
        let named = |name: &[u8]| self.groups.iter().find(|group| group.name.as_bytes() == name);
        let permission = named(name).or_else(|| named(b"DEFAULT")).and_then(|group| {
            let applies = |rule: &&Rule| {
                rule.level >= level
                    && rule.users.as_ref().is_none_or(|users| users.iter().any(|known| known == user))
                    && rule.hosts.as_ref().is_none_or(|hosts| hosts.contains(&host))
                    && group.holds(rule)
            };
            group.rules.iter().filter(applies).map(|rule| rule.permission).max()
        });
        Rights { read: permission >= Some(Permission::Read), write: permission >= Some(Permission::Write) }
    }

    /// Stops following. Every condition with an input is false from now on.
    pub fn detach(&self) {
        let Some(database) = self.database.lock().upgrade() else { return };
        for group in &self.groups {
            let followers = std::mem::take(&mut *group.followers.lock());
            database.unfollow(&database.layout.read(), followers.iter().map(|(_, follower)| follower));
        }
    }
}
