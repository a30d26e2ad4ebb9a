//! The table `[cluster]`. `docs/cluster.md` is its reference.

use std::{fmt, net::SocketAddr, path::Path, time::Duration};

use hyper::http::uri::Authority;
use mutual_tls::Files;
use notation::{
    reader::{Fault, Result, Table, Value},
    units::{self, Parsed},
};
use percent_encoding::percent_decode_str;

use super::{Load, Measure, duration, period, set, socket_address};

const URL_FORM: &str = "write http://HOST:PORT or https://HOST:PORT";

/// A password, which cannot be printed by mistake.
#[derive(Clone, PartialEq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// URLs without a user or a password. With none, the controller runs alone.
    pub etcd: Vec<String>,
    pub etcd_user: Option<String>,
    pub etcd_password: Option<Secret>,
    /// For the members whose URL is `https`.
    pub etcd_tls: Files,
    pub prefix: String,
    pub peer_listen: SocketAddr,
    /// Between the instances.
    pub tls: Option<Files>,
    /// Whether instances without TLS are still talked to, while a running cluster changes over.
    pub allow_plain: bool,
    pub heartbeat: Duration,
    /// How long the load has to be low before switches gather on fewer instances.
    pub gather_after: Duration,
    pub limits: Load,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            etcd: Vec::new(),
            etcd_user: None,
            etcd_password: None,
            etcd_tls: Files::default(),
            prefix: "/tidegate/".into(),
            peer_listen: SocketAddr::from(([127, 0, 0, 1], 0)),
            tls: None,
            allow_plain: false,
            heartbeat: Duration::from_millis(25),
            gather_after: Duration::from_secs(60),
            limits: [
                (Measure::Switches, 1000.0),
                (Measure::PacketIns, 20_000.0),
                (Measure::Cpu, 90.0),
            ]
            .into(),
        }
    }
}

impl Cluster {
    /// Adds a member of etcd, and takes `USER:PASSWORD@` out of its URL. No error quotes the URL.
    pub fn add_member(&mut self, url: &str) -> Parsed<()> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
        let scheme = scheme.to_lowercase();
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let host = place.split('/').next().unwrap_or_default();
        let is_host = |it: Authority| it.host() == host || it.port().is_some();
        if !matches!(&*scheme, "http" | "https") || !host.parse().is_ok_and(is_host) {
            return Err(URL_FORM.into());
        }
        if !login.is_empty() {
            let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
            let (user, password) = login.split_once(':').unzip();
            self.etcd_user = Some(decode(user.unwrap_or(login)));
            set(&mut self.etcd_password, password.map(|it| Some(Secret(decode(it)))));
        }
        self.etcd.push(format!("{scheme}://{host}"));
        Ok(())
    }

    /// What only the file, the flags and the environment together can tell.
    pub fn check(&self) -> Parsed<()> {
        let Files { private_key, certificate, ca_cert } = &self.etcd_tls;
        let uses = |scheme| self.etcd.iter().any(|url| url.starts_with(scheme));
        let fault = if self.etcd.is_empty() {
            return Ok(());
        } else if self.peer_listen.ip().is_unspecified() {
            "--peer-listen has to be an address that the other instances can dial"
        } else if uses("https:") && ca_cert.is_none() {
            "an etcd at https:// needs its authority in cluster.etcd_tls.ca_cert"
        } else if !uses("https:") && ca_cert.is_some() {
            "cluster.etcd_tls would not be used; write etcd's URLs with https://"
        } else if private_key.is_some() != certificate.is_some() {
            "cluster.etcd_tls needs both private_key and certificate, or neither"
        } else if self.etcd_user.is_none() && self.etcd_password.is_some() {
            "etcd's password needs a user in cluster.etcd_user"
        } else {
            return Ok(());
        };
        Err(fault.into())
    }

    fn read_etcd(&mut self, table: &Table<'_>, dir: &Path) -> Result<()> {
        // The reader's own faults would show the value.
        let say = |message: String| |fault| Fault { message, ..fault };
        for url in table.items("etcd") {
            url.parse(|url| self.add_member(url))
                .map_err(say(format!("cluster.etcd: {URL_FORM}")))?;
        }
        if let Some(password) = table.get("etcd_password") {
            let fault = say("cluster.etcd_password: write it in double quotes".into());
            self.etcd_password = Some(Secret(password.verbatim().map_err(fault)?.into()));
        }
        set(&mut self.etcd_user, table.parse("etcd_user", |user| Ok(Some(user.into())))?);
        set(&mut self.etcd_tls, table.read("etcd_tls", |value| Files::read(value, dir))?);
        Ok(())
    }

    pub(super) fn read(&mut self, value: &Value<'_>, dir: &Path) -> Result<()> {
        let table = value.table(&[
            "etcd",
            "etcd_user",
            "etcd_password",
            "etcd_tls",
            "prefix",
            "peer_listen",
            "tls",
            "allow_plain",
            "heartbeat",
            "gather_after",
            "limits",
        ])?;
        self.read_etcd(&table, dir)?;
        self.tls = table.read("tls", |value| Files::read(value, dir))?;
        set(&mut self.allow_plain, table.read("allow_plain", Value::boolean)?);
        set(
            &mut self.prefix,
            table.parse("prefix", |text| Ok(format!("{}/", text.trim_end_matches('/'))))?,
        );
        set(&mut self.peer_listen, table.parse("peer_listen", socket_address)?);
        set(&mut self.heartbeat, table.parse("heartbeat", period)?);
        set(&mut self.gather_after, table.parse("gather_after", period)?);
        let Some(limits) = table.get("limits") else { return Ok(()) };
        let limits =
            limits.table(&["switches", "flows", "packet_ins", "setup_delay", "cpu", "memory"])?;
        let count = |key| limits.read(key, |value| value.integer(1..=u32::MAX).map(f64::from));
        let given = [
            (Measure::Switches, count("switches")?),
            (Measure::Flows, count("flows")?),
            (Measure::PacketIns, count("packet_ins")?),
            (
                Measure::SetupDelay,
                limits.parse("setup_delay", duration)?.map(|delay| delay.as_secs_f64() * 1e3),
            ),
            (Measure::Cpu, count("cpu")?),
            (
                Measure::Memory,
                limits.parse("memory", units::size)?.map(|bytes| bytes.max(1) as f64),
            ),
        ];
        self.limits
            .extend(given.into_iter().filter_map(|(measure, limit)| Some((measure, limit?))));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Secret};

    fn parse(keys: &str) -> anyhow::Result<Config> {
        Config::parse(&format!("[cluster]\n{keys}"), "c.toml".as_ref())
    }

    #[test]
    fn a_login_is_taken_out_of_its_url() {
        let cluster = parse("etcd = ['HTTP://op:p@s%2Fs:1@[::1]:2379/', 'e2']").unwrap().cluster;
        assert_eq!(cluster.etcd, ["http://[::1]:2379", "http://e2"]);
        assert_eq!(cluster.etcd_user.as_deref(), Some("op"));
        assert_eq!(cluster.etcd_password, Some(Secret("p@s/s:1".into())));
        assert!(!format!("{cluster:?}").contains("p@s"));
    }

    #[test]
    fn no_fault_shows_a_password() {
        for keys in [
            "etcd = 'ftp://op:hunter2@e1:2379'",
            "etcd = 'http://op:hunter2'",
            "etcd = http://op:hunter2@e1:2379",
            "etcd_password = hunter2",
            "etcd_password = 'hunter2",
            "etcd_password = \u{201c}hunter2\u{201d}",
            "etcd_password = 'x'\netcd_password = 'hunter2'",
            "etcd_pasword = 'hunter2'",
            "api_token = hunter2",
        ] {
            let error = parse(keys).unwrap_err().to_string();
            assert!(error.starts_with("c.toml:") && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn tls_that_is_half_set_up_is_refused() {
        let check = |keys| parse(keys).unwrap().cluster.check();
        assert!(check("etcd = 'https://e1'").unwrap_err().contains("ca_cert"));
        assert!(check("etcd = 'e1'\netcd_tls.ca_cert = 'a'").unwrap_err().contains("https://"));
        assert_eq!(check("etcd = 'https://e1'\netcd_tls.ca_cert = 'a'"), Ok(()));
    }
}
