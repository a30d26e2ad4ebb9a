//! Where controllers are, in the notation of Open vSwitch.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
};

use super::units::Parsed;

const OPENFLOW_PORT: u16 = 6653;

/// A controller to connect to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub tls: bool,
    pub host: String,
    pub port: u16,
}

/// An address on which controllers may connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    pub tls: bool,
    pub address: SocketAddr,
}

fn port(text: &str) -> Option<u16> {
    if text.is_empty() { Some(OPENFLOW_PORT) } else { text.parse().ok().filter(|&port| port != 0) }
}

fn scheme<'a>(text: &'a str, plain: &str, secure: &str) -> Option<(bool, &'a str)> {
    let (scheme, rest) = text.split_once(':')?;
    [plain, secure]
        .iter()
        .position(|name| name.eq_ignore_ascii_case(scheme))
        .map(|index| (index == 1, rest))
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let parse = || {
            let (tls, rest) = scheme(text, "tcp", "ssl")?;
            let (host, after) = match rest.strip_prefix('[') {
                Some(bracketed) => {
                    bracketed.split_once("]:").or(bracketed.strip_suffix(']').zip(Some("")))?
                }
                None => rest.split_once(':').unwrap_or((rest, "")),
            };
            let plausible = !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:%".contains(c));
            plausible.then_some(Self { tls, host: host.to_owned(), port: port(after)? })
        };
        parse().ok_or_else(|| {
            "write tcp:HOST[:PORT] or ssl:HOST[:PORT], with an IPv6 address in brackets".into()
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(
            f,
            "{}:{open}{}{close}:{}",
            if self.tls { "ssl" } else { "tcp" },
            self.host,
            self.port
        )
    }
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let parse = || {
            let (tls, rest) = scheme(text, "ptcp", "pssl")?;
            let (number, ip) = match rest.split_once(':') {
                Some((number, ip)) => (number, ip.trim_matches(['[', ']']).parse().ok()?),
                None => (rest, IpAddr::from(Ipv4Addr::LOCALHOST)),
            };
            Some(Self { tls, address: SocketAddr::new(ip, port(number)?) })
        };
        parse().ok_or_else(|| "write ptcp:PORT[:IP] or pssl:PORT[:IP]".into())
    }
}

/// Reads `IP:PORT`, or a `PORT` on loopback.
pub fn http_address(text: &str) -> Parsed<SocketAddr> {
    let on_loopback = text
        .trim_start_matches("localhost")
        .trim_start_matches(':')
        .parse()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or_else(|_| text.parse())
        .map_err(|_| "write IP:PORT, or a PORT on 127.0.0.1".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_defaults_and_ipv6_takes_brackets() {
        let shown = |text: &str| text.parse::<Target>().map(|target| target.to_string()).ok();
        assert_eq!(shown("tcp:localhost").unwrap(), "tcp:localhost:6653");
        assert_eq!(shown("ssl:[::1]:6633").unwrap(), "ssl:[::1]:6633");
        assert_eq!(shown("tcp:[::1]").unwrap(), "tcp:[::1]:6653");
        for text in ["127.0.0.1:6653", "tcp:", "tcp:::1", "tcp:host:65536", "udp:host"] {
            assert_eq!(shown(text), None, "{text}");
        }
    }

    #[test]
    fn a_listener_defaults_to_loopback() {
        let address = |text: &str| text.parse::<Listener>().unwrap().address.to_string();
        assert_eq!(["ptcp:6654", "ptcp:1:[::]"].map(address), ["127.0.0.1:6654", "[::]:1"]);
    }
}
