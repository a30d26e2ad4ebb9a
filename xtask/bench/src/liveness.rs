//! BFD echoes every 5 ms: what a mute link loses, and whether a busy machine raises false alarms.

use std::{
    fs, hint,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use openflow::{Action, Field, FlowMod, Match, Message, tidegate::SetLiveness};
use testbed::{Controller, Frame, Lab, Pump, Switch, Wire, run, wait_until};

use crate::{
    Setup,
    report::{Bound, Report},
};

const FRAME_INTERVAL: Duration = Duration::from_millis(1);
/// For each of `--rounds`.
const MUTES: u32 = 4;
const SOAK_TIME: Duration = Duration::from_secs(600);
/// The threads that spin on each CPU during the soak.
const HOGS_PER_CPU: usize = 4;

/// Two switches with a host each. Their ports 2 are joined through a bridge and send echoes, and
/// their ports 3 are joined by the backup link.
struct Network {
    switches: [Switch; 2],
    receiver: Wire,
    lab: Lab,
}

impl Network {
    fn start(setup: &Setup, hook: &str) -> Self {
        let lab = Lab::enter();
        let [_, receiver] = [1, 2].map(|number| lab.wire(number));
        run("ip link add middle up type bridge mcast_snooping 0");
        lab.link("backup1", "backup2");
        let switches = [1, 2].map(|number| {
            lab.link(&format!("link{number}"), &format!("to{number}"));
            run(&format!("ip link set to{number} master middle"));
            let config = format!("port = [{{ name = 'link{number}', liveness = '5ms' }}]");
            let config = lab.file(&format!("{number}.toml"), config);
            let arguments = format!(
                "--config {} --hook {hook} --fail-mode secure s{number} link{number} backup{number}",
                config.display()
            );
            Switch::start(&lab, &setup.tidegate, &format!("sw{number}"), &arguments)
        });
        let buckets = "bucket=watch_port:2,output:2,bucket=watch_port:3,output:3";
        switches[0].ofctl("add-group", &format!("group_id=1,type=ff,{buckets}"));
        switches[0].ofctl("add-flow", "in_port=1,actions=group:1");
        switches[1].ofctl("add-flow", "actions=output:1");
        let network = Self { switches, receiver, lab };
        network.wait_for("up");
        network
    }

    fn wait_for(&self, state: &str) {
        let is_in_state = |switch: &Switch| switch.show()["ports"][1]["liveness"]["state"] == state;
        wait_until("the link's state", || self.switches.iter().all(is_in_state));
    }

    /// The sum of one of the sessions' counts.
    fn count(&self, name: &str) -> f64 {
        let count = |switch: &Switch| switch.show()["ports"][1]["liveness"][name].as_f64();
        self.switches.iter().map(|switch| count(switch).expect("the port has a session")).sum()
    }

    fn set_mute(&self, is_mute: bool) {
        let bridge = if is_mute { "nomaster" } else { "master middle" };
        self.lab.inside(|| run(&format!("ip link set to2 {bridge}")));
    }

    /// Mutes the link under a stream. Returns the frames that were lost, and the stream's rate.
    fn mute_once(&self) -> Result<(f64, f64)> {
        let began = Instant::now();
        let pump = Pump::start(Wire::open("h1"), FRAME_INTERVAL, |payload| Frame::udp(7, payload));
        thread::sleep(Duration::from_micros(fastrand::u64(100_000..110_000)));
        self.set_mute(true);
        pump.wait(300);
        let rate = f64::from(pump.sent()) / began.elapsed().as_secs_f64();
        let lost = pump.losses(&self.receiver).len();
        ensure!(lost > 0, "the stream did not cross the link that was muted");
        self.wait_for("mute");
        self.set_mute(false);
        // New sessions, or each failure would hold the link for longer than the one before.
        for switch in &self.switches {
            let messages = [SetLiveness::OFF, SetLiveness::AS_CONFIGURED].map(|interval_us| {
                Message::Experimenter(SetLiveness { port: 2, interval_us }.to_experimenter())
            });
            ensure!(switch.manage().apply_all(messages).is_ok(), "the switch refused a setting");
        }
        self.wait_for("up");
        Ok((lost as f64, rate))
    }
}

/// Ends the threads of a load when it is dropped, and so also after a failure.
struct Load<'a>(&'a AtomicBool);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// Keeps an agent's main thread busy, by replacing 2,000 flows again and again.
fn replace_flows(mut controller: Controller, goes_on: &AtomicBool) {
    let flow = |port: u32| {
        FlowMod::add(1, Match::default().with(Field::InPort, port), [Action::output(1)])
    };
    while goes_on.load(Relaxed) {
        controller.install((1000..3000).map(flow));
    }
}

pub fn mute_link(setup: &Setup, report: &mut Report) -> Result<()> {
    for (name, hook, has_flow_mods) in
        [("TC", "tc", false), ("XDP", "xdp", false), ("TC, during flow-mods", "tc", true)]
    {
        let network = Network::start(setup, hook);
        let goes_on = AtomicBool::new(has_flow_mods);
        let mutes: Vec<_> = thread::scope(|scope| {
            let _load = Load(&goes_on);
            let controller = network.switches[0].manage();
            scope.spawn(|| replace_flows(controller, &goes_on));
            (0..MUTES * setup.rounds).map(|_| network.mute_once()).collect::<Result<_>>()
        })?;
        let losses = || mutes.iter().map(|&(lost, _)| lost);
        let most = losses().fold(0.0, f64::max);
        let slowest = mutes.iter().map(|&(_, rate)| rate).fold(f64::INFINITY, f64::min);
        report.add(("Lost, mean", "frames"), name, losses().sum::<f64>() / mutes.len() as f64);
        report.add(("Lost, at most", "frames"), name, most);
        report.add(("The stream's lowest rate", "frames/s"), name, slowest);
        let target = format!("{name}: frames lost in the worst of {} mutes", mutes.len());
        report.hold(&target, Bound::AtMost(25.0), most);
    }
    Ok(())
}

/// Sends bursts of frames over the link that the echoes take.
fn send_bursts(wire: &Wire, goes_on: &AtomicBool) {
    let frame = Frame::udp(7, [0; 1000]).bytes();
    while goes_on.load(Relaxed) {
        (0..200).for_each(|_| _ = wire.try_send(&frame));
        thread::sleep(Duration::from_millis(10));
    }
}

/// The frames that have found a CPU's backlog queue full. Every veth on the machine loses frames
/// then, so a port that turns mute is right.
fn backlog_drops() -> Result<f64> {
    let of_cpu = |line: &str| u32::from_str_radix(line.split(' ').nth(1)?, 16).ok().map(f64::from);
    Ok(fs::read_to_string("/proc/net/softnet_stat")?.lines().filter_map(of_cpu).sum())
}

pub fn soak(setup: &Setup, report: &mut Report) -> Result<()> {
    // The second lab is entered from the first, and so has to be left before it.
    let on_tc = Network::start(setup, "tc");
    let on_xdp = Network::start(setup, "xdp");
    let networks = [("TC", &on_tc), ("XDP", &on_xdp)];
    // A switch misses echoes until its neighbour has started.
    let missed_before = networks.map(|(_, network)| network.count("missed"));
    let drops_before = backlog_drops()?;
    let hogs = HOGS_PER_CPU * thread::available_parallelism()?.get();
    let goes_on = &AtomicBool::new(true);
    thread::scope(|scope| {
        let _load = Load(goes_on);
        for _ in 0..hogs {
            scope.spawn(|| {
                while goes_on.load(Relaxed) {
                    hint::spin_loop();
                }
            });
        }
        for (_, network) in networks {
            let controller = network.switches[0].manage();
            let wire = network.lab.inside(|| Wire::open("h1"));
            scope.spawn(move || replace_flows(controller, goes_on));
            scope.spawn(move || send_bursts(&wire, goes_on));
        }
        let began = Instant::now();
        while began.elapsed() < SOAK_TIME {
            thread::sleep(Duration::from_secs(1));
            let (_, network) = networks[fastrand::usize(..2)];
            let agent = &network.switches[fastrand::usize(..2)].process;
            agent.set_paused(true);
            thread::sleep(Duration::from_millis(fastrand::u64(10..500)));
            agent.set_paused(false);
        }
    });
    let drops = backlog_drops()? - drops_before;
    for ((name, network), missed_before) in networks.into_iter().zip(missed_before) {
        report.add(("Sent", "echoes"), name, network.count("sent"));
        report.add(("Missed", "echoes"), name, network.count("missed") - missed_before);
        report.add(("Dropped by the machine's backlog queues", "frames"), name, drops);
        let target = format!("{name}: false alarms in ten minutes");
        report.hold(&target, Bound::AtMost(0.0), network.count("failures"));
        // Sessions that had stopped would raise no false alarm either.
        network.set_mute(true);
        network.wait_for("mute");
    }
    Ok(())
}
