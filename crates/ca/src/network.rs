//! Where to listen, announce and search: from the configuration, the `EPICS_CA*` variables, or else loopback.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::time::Duration;

const SERVER_PORT: u16 = 5064;
const REPEATER_PORT: u16 = 5065;
/// Reaches every server on the loopback interface, where a unicast reaches only one.
const LOOPBACK_BROADCAST: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 255);

#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    pub interfaces: Vec<Ipv4Addr>,
    pub port: u16,
    pub(crate) beacons: Vec<SocketAddrV4>,
    pub(crate) beacon_period: Duration,
    pub(crate) ignored: Vec<Ipv4Addr>,
    pub searches: Vec<SocketAddrV4>,
    /// The silence after which a client asks whether its server lives.
    pub(crate) silence: Duration,
    pub array_bytes: Option<usize>,
}

/// The broadcast addresses of an interface, or of all for the unspecified address.
pub(crate) fn broadcasts(interface: Ipv4Addr) -> Vec<Ipv4Addr> {
    if interface.is_loopback() {
        return vec![LOOPBACK_BROADCAST];
    }
    let of = |found: if_addrs::Interface| match found.addr {
        if_addrs::IfAddr::V4(address) if interface.is_unspecified() || address.ip == interface => address.broadcast,
        _ => None,
    };
    if_addrs::get_if_addrs().unwrap_or_default().into_iter().filter_map(of).collect()
}

struct Variables<'a>(&'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    /// The first of these that is set.
    fn first(&self, names: &[&'static str]) -> Option<(&'static str, String)> {
        names.iter().find_map(|&name| Some((name, self.0(name).filter(|value| !value.trim().is_empty())?)))
    }

    fn number<T: std::str::FromStr>(&self, names: &[&'static str]) -> Result<Option<T>, String> {
        let parse = |(name, value): (&str, String)| {
            value.trim().parse().map_err(|_| format!("{name} is `{value}`, which is no fitting number"))
        };
        self.first(names).map(parse).transpose()
    }

    fn seconds(&self, names: &[&'static str], default: f64) -> Result<Duration, String> {
        let seconds: f64 = self.number(names)?.filter(|seconds| (0.1..1e6).contains(seconds)).unwrap_or(default);
        Ok(Duration::from_secs_f64(seconds))
    }

    fn switch(&self, names: &[&'static str]) -> Option<bool> {
        self.first(names).map(|(_, value)| value.trim().eq_ignore_ascii_case("yes"))
    }

    fn addresses(&self, names: &[&'static str], port: u16) -> Result<Vec<SocketAddrV4>, String> {
        let Some((name, list)) = self.first(names) else { return Ok(Vec::new()) };
        let resolve = |word: &str| {
            let found = if word.contains(':') { word.to_socket_addrs() } else { (word, port).to_socket_addrs() };
            let version_4 = |address: SocketAddr| {
                if let IpAddr::V4(ip) = address.ip() { Some(SocketAddrV4::new(ip, address.port())) } else { None }
            };
            found
                .ok()
                .and_then(|mut found| found.find_map(version_4))
                .ok_or_else(|| format!("`{word}` in {name} has no IPv4 address"))
        };
        list.split_whitespace().map(resolve).collect()
    }
}

impl Network {
    /// `interfaces` and `port` are those of the configuration; `variable` looks up the environment.
    pub fn new(
        interfaces: &[Ipv4Addr],
        port: Option<u16>,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let variables = Variables(variable);
        let hosts = |name| {
            variables.addresses(&[name], 0).map(|list| list.iter().map(|address| *address.ip()).collect::<Vec<_>>())
        };
        let automatic = variables.switch(&["EPICS_CA_AUTO_ADDR_LIST"]);
        let mut interfaces = if interfaces.is_empty() { hosts("EPICS_CAS_INTF_ADDR_LIST")? } else { interfaces.into() };
        if interfaces.is_empty() {
            interfaces.push(if automatic == Some(true) { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST });
        }
        let around = |interfaces: &[Ipv4Addr], port| {
            let mut found: Vec<_> = interfaces.iter().flat_map(|&interface| broadcasts(interface)).collect();
            found.extend(
                interfaces
                    .iter()
                    .any(|interface| interface.is_loopback() || interface.is_unspecified())
                    .then_some(Ipv4Addr::LOCALHOST),
            );
            found.into_iter().map(|ip| SocketAddrV4::new(ip, port)).collect::<Vec<_>>()
        };

        let search_port = variables.number(&["EPICS_CA_SERVER_PORT"])?.unwrap_or(SERVER_PORT);
        let mut searches = variables.addresses(&["EPICS_CA_ADDR_LIST"], search_port)?;
        match automatic {
            Some(true) => searches.extend(around(&[Ipv4Addr::UNSPECIFIED, Ipv4Addr::LOCALHOST], search_port)),
            None if searches.is_empty() => {
                searches = around(&[&interfaces[..], &[Ipv4Addr::LOCALHOST]].concat(), search_port)
            }
            _ => {}
        }

        let repeater = variables.number(&["EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT"])?.unwrap_or(REPEATER_PORT);
        let mut beacons = variables.addresses(&["EPICS_CAS_BEACON_ADDR_LIST", "EPICS_CA_ADDR_LIST"], repeater)?;
        if variables.first(&["EPICS_CAS_BEACON_ADDR_LIST"]).is_none() {
            beacons.iter_mut().for_each(|address| address.set_port(repeater));
        }
        if variables.switch(&["EPICS_CAS_AUTO_BEACON_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"]) != Some(false) {
            beacons.extend(
                around(&interfaces, repeater).into_iter().filter(|address| *address.ip() != LOOPBACK_BROADCAST),
            );
        }
        for list in [&mut searches, &mut beacons] {
            list.sort_unstable();
            list.dedup();
        }
        Ok(Self {
            interfaces,
            port: port.or(variables.number(&["EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"])?).unwrap_or(SERVER_PORT),
            beacons,
            beacon_period: variables.seconds(&["EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD"], 15.0)?,
            ignored: hosts("EPICS_CAS_IGNORE_ADDR_LIST")?,
            searches,
            silence: variables.seconds(&["EPICS_CA_CONN_TMO"], 30.0)?,
            array_bytes: variables.number(&["EPICS_CA_MAX_ARRAY_BYTES"])?,
        })
    }

    pub fn from_environment() -> Result<Self, String> {
        Self::new(&[], None, &|name| std::env::var(name).ok())
    }

    /// Where a name that is not found was looked for.
    pub fn describe_searches(&self) -> String {
        let list = self.searches.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        match self.searches.iter().all(|address| address.ip().is_loopback()) {
            _ if list.is_empty() => "there is nowhere to search; set EPICS_CA_ADDR_LIST".into(),
            true => format!(
                "searched on loopback only ({list}); for other hosts set EPICS_CA_ADDR_LIST or EPICS_CA_AUTO_ADDR_LIST=YES"
            ),
            false => format!("searched {list}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(variables: &[(&str, &str)]) -> Result<Network, String> {
        Network::new(&[], None, &|name| {
            variables.iter().find(|(known, _)| *known == name).map(|(_, value)| value.to_string())
        })
    }

    #[test]
    fn with_nothing_set_everything_stays_on_loopback() {
        let network = network(&[]).unwrap();
        assert_eq!((&network.interfaces[..], network.port), (&[Ipv4Addr::LOCALHOST][..], 5064));
        assert!(!network.searches.is_empty() && !network.beacons.is_empty());
        assert!(network.searches.iter().chain(&network.beacons).all(|address| address.ip().is_loopback()));
    }

    #[test]
    fn an_address_list_does_not_open_the_server() {
        let network =
            network(&[("EPICS_CA_ADDR_LIST", "192.0.2.1 192.0.2.2:6000"), ("EPICS_CA_SERVER_PORT", "7000")]).unwrap();
        assert_eq!(network.searches, ["192.0.2.1:7000".parse().unwrap(), "192.0.2.2:6000".parse().unwrap()]);
        assert_eq!((&network.interfaces[..], network.port), (&[Ipv4Addr::LOCALHOST][..], 7000));
    }

    #[test]
    fn the_automatic_list_opens_every_interface() {
        assert_eq!(network(&[("EPICS_CA_AUTO_ADDR_LIST", "yes")]).unwrap().interfaces, [Ipv4Addr::UNSPECIFIED]);
        assert!(network(&[("EPICS_CA_SERVER_PORT", "70000")]).unwrap_err().contains("EPICS_CA_SERVER_PORT"));
    }
}
