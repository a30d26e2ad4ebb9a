//! Frames a second over PRP, against Linux's own. Both run in the virtual machine that has that.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use testbed::{
    Frame, Lab, RedundantLink, Switch, Wire, command, frame::mac, frame_counts, on_one_cpu,
    redundancy::add_linux_prp, run,
};

use crate::{
    Setup,
    report::{Bound, Report, Work, quantile},
};

const RATE: Work = ("Sent on both LANs, and delivered once", "frames/s");
const TURNS: u32 = 21;
const FRAMES: u64 = 2000;
/// It begins each line by which the virtual machine hands a rate over.
const MARK: &str = "rate of ";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Peer {
    Tidegate,
    /// Linux has no RedBox for PRP. A bridge with a PRP device does that job for multicast.
    LinuxBridges,
    /// The sender and the receiver are on the PRP devices themselves, so two links fewer are crossed.
    LinuxNodes,
}

impl Peer {
    const ALL: [Self; 3] = [Self::Tidegate, Self::LinuxBridges, Self::LinuxNodes];

    fn name(self) -> &'static str {
        match self {
            Self::Tidegate => "Tidegate's RedBoxes",
            Self::LinuxBridges => "Linux's PRP in bridges",
            Self::LinuxNodes => "Linux's PRP in the end nodes",
        }
    }
}

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    let rates = match setup.machine.split_first() {
        Some((qemu, arguments)) => {
            let console = command(qemu).args(arguments).output()?.stdout;
            let console = String::from_utf8_lossy(&console);
            let rate = |peer: Peer| {
                let prefix = format!("{MARK}{}: ", peer.name());
                console.lines().find_map(|line| line.strip_prefix(&prefix)?.trim().parse().ok())
            };
            let rates: Option<Vec<f64>> = Peer::ALL.into_iter().map(rate).collect();
            rates.with_context(|| format!("the virtual machine measured nothing:\n{console}"))?
        }
        None => measure(setup)?,
    };
    for (peer, &rate) in Peer::ALL.into_iter().zip(&rates) {
        eprintln!("{MARK}{}: {rate}", peer.name());
        report.add(RATE, peer.name(), rate);
        if peer != Peer::Tidegate {
            let what = format!("Frames a second, over {}", peer.name());
            report.hold(&what, Bound::AtLeast(1.0), rates[0] / rate);
        }
    }
    Ok(())
}

/// Each peer's median rate on the running kernel.
fn measure(setup: &Setup) -> Result<Vec<f64>> {
    let networks = Peer::ALL.map(|peer| Network::new(setup, peer));
    let mut rates = Peer::ALL.map(|_| Vec::new());
    for _ in 0..TURNS {
        for ((peer, network), rates) in Peer::ALL.iter().zip(&networks).zip(&mut rates) {
            rates.push(network.lab.inside(|| on_one_cpu(|| network.turn())).context(peer.name())?);
        }
    }
    // Each lab returns to the namespace of the one before.
    networks.into_iter().rev().for_each(drop);
    Ok(rates.iter_mut().map(|rates| quantile(rates, 0.5)).collect())
}

struct Network {
    sender: Wire,
    receiver: &'static str,
    _switches: Vec<Switch>,
    lab: Lab,
}

impl Network {
    fn new(setup: &Setup, peer: Peer) -> Self {
        let lab = Lab::enter();
        lab.link("a1", "a2");
        lab.link("b1", "b2");
        let mut switches = Vec::new();
        for side in [1, 2] {
            lab.link(&format!("s{side}"), &format!("h{side}"));
            if peer == Peer::Tidegate {
                switches.push(start_red_box(setup, &lab, side));
                continue;
            }
            // With an address for each LAN, Linux would pass both copies.
            for lan in ["a", "b"] {
                run(&format!("ip link set {lan}{side} address 02:00:00:00:01:0{side}"));
            }
            // Linux's debugfs needs names that no other namespace has.
            let device = format!("{}{side}", if peer == Peer::LinuxNodes { "node" } else { "prp" });
            add_linux_prp(&device, [&format!("a{side}"), &format!("b{side}")]);
            if peer == Peer::LinuxBridges {
                run(&format!("ip link add bridge{side} up type bridge mcast_snooping 0"));
                run(&format!("ip link set {device} master bridge{side}"));
                run(&format!("ip link set s{side} master bridge{side}"));
            }
        }
        let [sender, receiver] =
            if peer == Peer::LinuxNodes { ["node1", "node2"] } else { ["h1", "h2"] };
        // Of a type that is never sent, so that it has nothing to receive.
        Self { sender: Wire::of_type(sender, 0x88b6), receiver, _switches: switches, lab }
    }

    /// On veth, a frame crosses the whole network within the call that sends it.
    fn turn(&self) -> Result<f64> {
        let group = [0x01, 0x0c, 0xcd, 0x04, 0, 1];
        let frame = Frame::other(0x88b5, [0; 50]).between(mac(1), group).bytes();
        let before = frame_counts(self.receiver).received;
        let began = Instant::now();
        (0..FRAMES).for_each(|_| _ = self.sender.try_send(&frame));
        let seconds = began.elapsed().as_secs_f64();
        let received = frame_counts(self.receiver).received - before;
        // Linux may pass a supervision frame on.
        ensure!(received.abs_diff(FRAMES) < 10, "{} got {received} of {FRAMES}", self.receiver);
        Ok(FRAMES as f64 / seconds)
    }
}

fn start_red_box(setup: &Setup, lab: &Lab, side: usize) -> Switch {
    let config = lab.file(&format!("sw{side}.toml"), RedundantLink::pair(side));
    let arguments = format!("--fail-mode secure --config {} s{side}", config.display());
    let switch = Switch::start(lab, &setup.tidegate, &format!("sw{side}"), &arguments);
    switch.manage().install(crate::pipelines::connections(2));
    switch
}
