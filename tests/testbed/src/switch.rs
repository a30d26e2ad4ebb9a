//! A running `tidegate`.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::{Controller, Lab, Process, command, run, wait_until};

/// A switch whose files are in a lab's directory.
pub struct Switch {
    /// The agent.
    pub process: Process,
    binary: PathBuf,
    dir: PathBuf,
    name: String,
}

impl Switch {
    /// Runs `tidegate run` with the words of `arguments`, and waits until it answers.
    #[track_caller]
    pub fn start(lab: &Lab, binary: &Path, name: &str, arguments: &str) -> Self {
        Self::start_by(command(binary), lab, binary, name, arguments)
    }

    /// The same by way of `agent`, which has to become `binary` with the arguments that are added.
    #[track_caller]
    pub fn start_by(
        mut agent: Command,
        lab: &Lab,
        binary: &Path,
        name: &str,
        arguments: &str,
    ) -> Self {
        agent
            .args(["run", "--name", name, "--run-dir"])
            .arg(lab.dir())
            .args(arguments.split_whitespace());
        let mut switch = Self {
            process: lab.spawn(name, &mut agent),
            binary: binary.into(),
            dir: lab.dir().into(),
            name: name.into(),
        };
        wait_until("the switch to start", || {
            assert_eq!(switch.process.exited(), None, "the switch did not start");
            UnixStream::connect(switch.management_socket()).is_ok()
        });
        switch
    }

    /// Kills the agent, and leaves the data plane running.
    pub fn kill(&mut self) {
        self.process.signal(nix::sys::signal::SIGKILL);
        self.process.wait();
    }

    /// The file by which the next agent adopts the data plane.
    pub fn state_file(&self) -> PathBuf {
        self.dir.join(format!("{}.state", self.name))
    }

    /// The socket that speaks OpenFlow.
    pub fn management_socket(&self) -> PathBuf {
        self.dir.join(format!("{}.mgmt", self.name))
    }

    /// Connects to it.
    pub fn manage(&self) -> Controller {
        Controller::unix(&self.management_socket())
    }

    /// A `tidegate` command that is aimed at this switch.
    pub fn command(&self, arguments: &str) -> Command {
        let mut client = command(&self.binary);
        client
            .args(arguments.split_whitespace())
            .args(["--name", &self.name, "--run-dir"])
            .arg(&self.dir);
        client
    }

    /// Runs such a command, which has to succeed, and returns its output.
    #[track_caller]
    pub fn ask(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "`tidegate {arguments}` failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// `tidegate show --json`.
    #[track_caller]
    pub fn show(&self) -> Value {
        serde_json::from_str(&self.ask("show --json")).unwrap()
    }

    /// A stream's part of [`show`](Self::show).
    #[track_caller]
    pub fn stream(&self, name: &str) -> Value {
        let status = self.show();
        let mut streams = status["streams"].as_array().unwrap().iter();
        streams.find(|stream| stream["name"] == name).expect("the stream exists").clone()
    }

    /// A stream's counts of `passed`, `early`, `hard`, `idle` and `untimed`.
    #[track_caller]
    pub fn verdicts(&self, stream: &str) -> [u64; 5] {
        let stream = self.stream(stream);
        ["passed", "early", "hard", "idle", "untimed"]
            .map(|verdict| stream[verdict].as_u64().unwrap())
    }

    /// The ids of the eBPF objects that the agent holds: of kind `prog`, or `map`.
    pub fn bpf_ids(&self, kind: &str) -> Vec<u32> {
        self.bpf_objects(kind).into_keys().collect()
    }

    /// The agent's resident memory, its maps and programs, and its state file. A ring counts in both.
    pub fn memory_bytes(&self) -> u64 {
        let objects =
            ["map", "prog"].into_iter().flat_map(|kind| self.bpf_objects(kind).into_values());
        self.process.memory_kib("VmRSS") * 1024
            + objects.sum::<u64>()
            + fs::metadata(self.state_file()).unwrap().len()
    }

    /// Each one's id and bytes.
    fn bpf_objects(&self, kind: &str) -> BTreeMap<u32, u64> {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", self.process.id())).unwrap();
        let object = |entry: fs::DirEntry| {
            let details = fs::read_to_string(entry.path()).ok()?;
            let field = |name: &str| {
                details.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
            };
            Some((field(&format!("{kind}_id:"))? as u32, field("memlock:")?))
        };
        descriptors.flatten().filter_map(object).collect()
    }

    /// Runs `ovs-ofctl VERB SOCKET ARGUMENTS`.
    #[track_caller]
    pub fn ofctl(&self, verb: &str, arguments: &str) -> String {
        run(&format!(
            "ovs-ofctl -O OpenFlow13 {verb} unix:{} {arguments}",
            self.management_socket().display()
        ))
    }
}
