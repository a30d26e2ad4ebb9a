//! One switch with two hosts, and the far ends of two LANs or paths.

use std::iter;

use openflow::{Action, FlowMod};
use serde_json::Value;
use testbed::{
    Controller, Frame, Lab, Switch, Wire,
    redundancy::{Format, SUPERVISION_ADDRESS},
    run,
};

use super::counts;
use crate::rig::*;

/// The OpenFlow number of the PRP port.
pub const BUS: u32 = 9;
pub const PAIR: &str = "[[prp]]\nname = 'bus'\nports = ['s2', 's3']\nnumber = 9\n";

/// The far end of a LAN or path. It overhears supervision frames, which come at any time.
pub struct Path(pub Wire);

pub fn is_supervision(frame: &[u8]) -> bool {
    frame.starts_with(&SUPERVISION_ADDRESS)
}

impl Path {
    /// Makes the interface `sN`, whose peer has room for a trailer or a tag.
    pub fn new(lab: &Lab, number: usize) -> Self {
        let wire = lab.wire(number);
        run(&format!("ip link set h{number} mtu 1600"));
        Self(wire)
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        self.0.send(frame);
    }

    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        // Supervision alone would keep a test waiting for ever.
        let mut frames = iter::repeat_with(|| self.0.receive()).take(100);
        frames.find(|frame| !is_supervision(frame)).expect("a frame that is not supervision")
    }

    pub fn drain(&self) -> Vec<Vec<u8>> {
        self.0.drain().into_iter().filter(|frame| !is_supervision(frame)).collect()
    }
}

/// Port 1 is `host` and port 4 is `bystander`. The `paths` are port 9 with PRP, and else 2 and 3.
pub struct TwoPaths {
    pub format: Format,
    pub controller: Controller,
    pub switch: Switch,
    pub host: Wire,
    pub bystander: Wire,
    pub paths: [Path; 2],
    config: String,
    arguments: String,
    pub lab: Lab,
}

impl TwoPaths {
    /// The host's frames go to both paths, and all others to the host.
    #[track_caller]
    pub fn new(format: Format, hook: &str, config: &str) -> Self {
        let lab = Lab::enter();
        let [host, bystander] = [1, 4].map(|number| lab.wire(number));
        let paths = [2, 3].map(|number| Path::new(&lab, number));
        if hook == "xdp" {
            // Only then does a veth take XDP's redirects.
            (1..=4).for_each(|number| _ = run(&format!("ethtool -K h{number} gro on")));
        }
        let (config, ports) = match format {
            Format::Prp => (format!("{config}\n{PAIR}"), "s1=1 s4=4"),
            Format::Frer => {
                [2, 3]
                    .into_iter()
                    .for_each(|path| _ = run(&format!("ip link set s{path} mtu 1506")));
                (config.to_owned(), "s1 s2 s3 s4")
            }
        };
        let arguments =
            format!("--hook {hook} --fail-mode secure --metrics 127.0.0.1:9100 {ports}");
        let switch = start(&lab, &config, &arguments);
        let controller = switch.manage();
        let mut rig =
            Self { format, controller, switch, host, bystander, paths, config, arguments, lab };
        rig.controller.install([
            FlowMod::add(2, from_port(1), rig.to_both_paths()),
            FlowMod::add(1, any(), [Action::output(1)]),
        ]);
        rig
    }

    /// A RedBox.
    #[track_caller]
    pub fn prp(hook: &str, config: &str) -> Self {
        Self::new(Format::Prp, hook, config)
    }

    /// With 802.1CB, the last stream of `config` gets `frer = function`.
    #[track_caller]
    pub fn with_function(format: Format, hook: &str, config: &str, function: &str) -> Self {
        match format {
            Format::Prp => Self::prp(hook, config),
            Format::Frer => Self::new(format, hook, &format!("{config}\nfrer = '{function}'\n")),
        }
    }

    /// Starts an agent in the place of one that has ended.
    #[track_caller]
    pub fn restart(&mut self) {
        self.switch = start(&self.lab, &self.config, &self.arguments);
        self.controller = self.switch.manage();
    }

    pub fn to_both_paths(&self) -> Vec<Action> {
        match self.format {
            Format::Prp => vec![Action::output(BUS)],
            Format::Frer => [2, 3].map(Action::output).into(),
        }
    }

    /// Sends a copy of `frame` into the switch by one path.
    #[track_caller]
    pub fn send_copy(&self, path: usize, frame: &Frame, sequence: u16) {
        self.paths[path].send(&self.format.copy(&frame.bytes(), sequence, path));
    }

    #[track_caller]
    pub fn send_both(&self, frame: &Frame, sequence: u16) {
        (0..2).for_each(|path| self.send_copy(path, frame, sequence));
    }

    /// Asserts that each path's next frame is its copy of `frame`, and returns their one number.
    #[track_caller]
    pub fn expect_copies(&self, frame: &Frame) -> u16 {
        self.expect_copies_of_bytes(&frame.bytes())
    }

    #[track_caller]
    pub fn expect_copies_of_bytes(&self, frame: &[u8]) -> u16 {
        let copies = [self.paths[0].receive(), self.paths[1].receive()];
        let sequence = self.format.sequence(&copies[0]);
        for (path, copy) in copies.iter().enumerate() {
            let expected = self.format.copy(frame, sequence, path);
            assert!(
                *copy == expected,
                "path {path}\n     got {copy:02x?}\nexpected {expected:02x?}"
            );
        }
        sequence
    }

    /// Asserts that `frame` is the host's next.
    #[track_caller]
    pub fn expect_delivery(&self, frame: &Frame) {
        self.host.expect(&self.format.delivered(&frame.bytes()));
    }

    #[track_caller]
    pub fn expect_nothing(&self) {
        self.host.expect_nothing();
        assert_eq!(self.bystander.receive_within(Default::default()), None);
        for Path(wire) in &self.paths {
            let mut waiting = iter::from_fn(|| wire.receive_within(Default::default()));
            assert_eq!(waiting.find(|frame| !is_supervision(frame)), None);
        }
    }

    /// The part of `show --json` about the PRP port, or about the first stream's function.
    pub fn status(&self) -> Value {
        let status = self.switch.show();
        match self.format {
            Format::Prp => status["prp"][0].clone(),
            Format::Frer => status["streams"][0]["frer"].clone(),
        }
    }

    /// How many copies were discarded as duplicates.
    pub fn duplicates(&self) -> u64 {
        let key = if self.format == Format::Prp { "duplicates" } else { "discarded" };
        self.status()[key].as_u64().unwrap()
    }

    /// Each path's counts, as in `received=3 late=1`.
    #[track_caller]
    pub fn path_counts(&self) -> [String; 2] {
        let status = self.status();
        [("lan_a", 2), ("lan_b", 3)].map(|(lan, port)| {
            let path = match self.format {
                Format::Prp => Some(&status[lan]),
                Format::Frer => {
                    status["paths"].as_array().unwrap().iter().find(|path| path["port"] == port)
                }
            };
            path.map_or(String::new(), |path| counts(path, "received missing late"))
        })
    }
}
