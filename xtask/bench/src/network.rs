//! Two hosts, and between them one of the switches that are compared.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    programs::{
        SchedClassifier, TcAttachType,
        tc::{NlOptions, TcAttachOptions, qdisc_add_clsact},
    },
};
use nix::net::if_::if_nametoindex;
use testbed::{
    Controller, Host, Lab, Switch,
    open_vswitch::{OpenVswitch, Ports},
    run,
};

use crate::Setup;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Tidegate,
    Bare,
    /// Where that module is loaded, each frame also passes netfilter, unless this is turned off.
    Bridge {
        netfilter: bool,
    },
    OpenVswitch(Ports),
}

impl Peer {
    pub const BRIDGES: [Self; 2] =
        [Self::Bridge { netfilter: true }, Self::Bridge { netfilter: false }];
    pub const OPEN_VSWITCHES: [Self; 3] = [
        Self::OpenVswitch(Ports::Stock),
        Self::OpenVswitch(Ports::Packet),
        Self::OpenVswitch(Ports::Xdp),
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tidegate => "Tidegate",
            Self::Bare => "Bare redirect",
            Self::Bridge { netfilter: true } => "Bridge, stock",
            Self::Bridge { netfilter: false } => "Bridge, no netfilter",
            Self::OpenVswitch(Ports::Stock) => "OVS, stock",
            Self::OpenVswitch(Ports::Packet) => "OVS, TSO",
            Self::OpenVswitch(Ports::Xdp) => "OVS, AF_XDP",
        }
    }
}

pub enum Running {
    Tidegate(Switch),
    Bare(#[expect(dead_code, reason = "it detaches when it is dropped")] Box<Ebpf>),
    Bridge,
    OpenVswitch(OpenVswitch),
}

pub struct Network {
    pub running: Running,
    pub hosts: [Host; 2],
    pub lab: Lab,
}

/// Starts a switch on `s1` and `s2` that has only the flows that it is given.
pub fn start_tidegate(lab: &Lab, binary: &Path, hook: &str, config: &str) -> Switch {
    let config = lab.file("switch.toml", config);
    let arguments = format!("--fail-mode secure --hook {hook} --config {} s1 s2", config.display());
    Switch::start(lab, binary, "sw0", &arguments)
}

impl Network {
    pub fn new(setup: &Setup, peer: Peer) -> Result<Self> {
        let lab = Lab::enter();
        let hosts = [1, 2].map(|number| lab.host(number));
        let running = match peer {
            Peer::Tidegate => Running::Tidegate(start_tidegate(&lab, &setup.tidegate, "auto", "")),
            Peer::Bare => Running::Bare(Box::new(attach_bare(&setup.bare)?)),
            Peer::Bridge { netfilter } => {
                if !netfilter {
                    // Without the module there is nothing to turn off.
                    let _ = fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0");
                }
                run("ip link add bridge up type bridge");
                run("ip link set s1 master bridge");
                run("ip link set s2 master bridge");
                Running::Bridge
            }
            Peer::OpenVswitch(ports) => {
                Running::OpenVswitch(OpenVswitch::start(&lab, &hosts, ports))
            }
        };
        Ok(Self { running, hosts, lab })
    }

    /// After a turn, Open vSwitch is paused until its next, so that it takes no time from others.
    pub fn take_turn<T>(&self, turn: impl FnOnce() -> T) -> T {
        let Running::OpenVswitch(switch) = &self.running else { return turn() };
        switch.daemon.set_paused(false);
        let result = turn();
        switch.daemon.set_paused(true);
        result
    }

    /// A connection to the switch, if it speaks OpenFlow.
    pub fn controller(&self) -> Option<Controller> {
        match &self.running {
            Running::Tidegate(switch) => Some(switch.manage()),
            Running::OpenVswitch(switch) => Some(switch.manage()),
            Running::Bare(_) | Running::Bridge => None,
        }
    }
}

/// It goes on the hook in the way that Tidegate does.
fn attach_bare(object: &Path) -> Result<Ebpf> {
    let both = if_nametoindex("s1")? ^ if_nametoindex("s2")?;
    let mut ebpf =
        EbpfLoader::new().btf(None).override_global("BOTH", &both, true).load_file(object)?;
    let program = ebpf.program_mut("bare_redirect").context("the object lacks its program")?;
    let program: &mut SchedClassifier = program.try_into()?;
    program.load()?;
    for port in ["s1", "s2"] {
        qdisc_add_clsact(port)?;
        let by_netlink = TcAttachOptions::Netlink(NlOptions::default());
        program.attach_with_options(port, TcAttachType::Ingress, by_netlink)?;
    }
    Ok(ebpf)
}
