//! Two switches that send each frame to each other over two cables.
//!
//! ```text
//!              a1 ==== a2
//! s1 -- sw1                sw2 -- s2
//!              b1 ==== b2
//! ```

use std::path::{Path, PathBuf};

use openflow::{Action, Field, FlowMod, Match};

use crate::{Cable, Lab, Switch, redundancy::Format, run};

/// The switches, and the cables between them. The interfaces `s1` and `s2` are the caller's to make.
pub struct RedundantLink {
    /// Each has its host on port 1.
    pub switches: [Switch; 2],
    /// LAN A and LAN B, or the two paths.
    pub cables: [Cable; 2],
    binary: PathBuf,
    arguments: [String; 2],
}

impl RedundantLink {
    /// `streams` has each switch's `[[stream]]` entries, which for 802.1CB have to set `frer`.
    #[track_caller]
    pub fn start(lab: &Lab, binary: &Path, format: Format, hook: &str, streams: [&str; 2]) -> Self {
        let cables = [["a1", "a2"], ["b1", "b2"]].map(|ends| Cable::new(lab, ends));
        let arguments = [1, 2].map(|number| {
            let (pair, paths) = match format {
                Format::Prp => (Self::pair(number), String::new()),
                Format::Frer => (String::new(), format!("a{number} b{number}")),
            };
            // Room for the R-TAG is the operator's to make.
            paths
                .split_whitespace()
                .for_each(|path| _ = run(&format!("ip link set {path} mtu 1506")));
            let config = lab.file(&format!("sw{number}.toml"), pair + streams[number - 1]);
            let config = config.display();
            format!("--hook {hook} --fail-mode secure --config {config} s{number} {paths}")
        });
        let switches = [0, 1].map(|side| Self::start_agent(lab, binary, side, &arguments[side]));
        let paths: &[u32] = if format == Format::Prp { &[2] } else { &[2, 3] };
        let from_host = Match::default().with(Field::InPort, 1u32);
        let outputs: Vec<_> = paths.iter().copied().map(Action::output).collect();
        for switch in &switches {
            switch.manage().install([
                FlowMod::add(2, from_host.clone(), outputs.clone()),
                FlowMod::add(1, Match::default(), [Action::output(1)]),
            ]);
        }
        Self { switches, cables, binary: binary.into(), arguments }
    }

    /// The `[[prp]]` entry of switch 1 or 2.
    pub fn pair(number: usize) -> String {
        format!("[[prp]]\nname = \"bus\"\nports = [\"a{number}\", \"b{number}\"]\nnumber = 2\n")
    }

    /// Starts an agent in the place of one that has ended. `side` is 0 or 1.
    #[track_caller]
    pub fn restart(&mut self, lab: &Lab, side: usize) {
        self.switches[side] = Self::start_agent(lab, &self.binary, side, &self.arguments[side]);
    }

    #[track_caller]
    fn start_agent(lab: &Lab, binary: &Path, side: usize, arguments: &str) -> Switch {
        Switch::start(lab, binary, &format!("sw{}", side + 1), arguments)
    }
}
