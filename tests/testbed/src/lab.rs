//! A network namespace to work in, and hosts beside it.

use std::{
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process::Command,
};

use nix::{
    errno::Errno,
    sched::{CloneFlags, setns, unshare},
};
use tempfile::TempDir;

use crate::{Process, Wire, command, run, skip, wait_until};

fn current_namespace() -> File {
    File::open("/proc/thread-self/ns/net").unwrap()
}

/// Puts the thread back in a namespace when dropped.
struct Return(File);

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
    }
}

fn enter_new_namespace() -> Return {
    let previous = current_namespace();
    match unshare(CloneFlags::CLONE_NEWNET) {
        Err(Errno::EPERM) => skip("making a network namespace needs root"),
        outcome => outcome.expect("a new network namespace"),
    }
    run("ip link set lo up");
    Return(previous)
}

/// While this lives, its thread and all that the thread starts are in a namespace of their own.
pub struct Lab {
    dir: TempDir,
    own: Host,
    _return: Return,
}

impl Lab {
    /// Moves the calling thread to a new namespace.
    pub fn enter() -> Self {
        let lab = Self {
            _return: enter_new_namespace(),
            own: Host { namespace: current_namespace() },
            dir: TempDir::with_prefix("tidegate-").unwrap(),
        };
        // The kernel's own IPv6 chatter would land among the frames that a test expects.
        fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
        lab
    }

    /// Runs `work` here, from another lab that the thread has entered since.
    pub fn inside<T>(&self, work: impl FnOnce() -> T) -> T {
        self.own.inside(work)
    }

    /// What `ip` takes for its namespace.
    pub fn path(&self) -> String {
        self.own.path()
    }

    /// A directory that goes with the lab.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a file there.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir().join(name);
        fs::write(&path, content).unwrap();
        path
    }

    /// Starts a process that logs there.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Process {
        Process::spawn(command, &self.dir().join(format!("{name}.log")))
    }

    /// Makes a veth pair, and waits until both ends can send.
    pub fn link(&self, one: &str, other: &str) {
        run(&format!("ip link add {one} up type veth peer name {other}"));
        run(&format!("ip link set {other} up"));
        [one, other].into_iter().for_each(wait_for_link);
    }

    /// Makes the interface `sN` for a switch, and returns a raw socket on its peer `hN`.
    pub fn wire(&self, number: usize) -> Wire {
        self.link(&format!("s{number}"), &format!("h{number}"));
        Wire::open(&format!("h{number}"))
    }

    /// Makes the interface `sN`, whose peer is `eth0` of a host at 10.0.0.N and fd00::N.
    /// Nothing else of the host or its link is changed from the kernel's defaults.
    pub fn host(&self, number: usize) -> Host {
        self.host_on(&format!("s{number}"), number)
    }

    /// The same behind an `interface` of another name.
    pub fn host_on(&self, interface: &str, number: usize) -> Host {
        let host = Host::empty();
        let namespace = host.path();
        run(&format!("ip link add {interface} up type veth peer name eth0 netns {namespace}"));
        host.inside(|| {
            run(&format!("ip link set eth0 address 02:00:00:00:00:{number:02x} up"));
            run(&format!("ip address add 10.0.0.{number}/24 dev eth0"));
            run(&format!("ip address add fd00::{number}/64 dev eth0 nodad"));
            wait_for_link("eth0");
        });
        wait_for_link(interface);
        host
    }
}

/// An interface drops what it is given until the kernel has noticed its carrier.
fn wait_for_link(name: &str) {
    wait_until("a link to come up", || run(&format!("ip link show {name}")).contains("state UP"));
}

/// What an interface has counted.
pub struct FrameCounts {
    /// The frames that it has received.
    pub received: u64,
    /// Those that it has sent.
    pub sent: u64,
}

/// Those of an interface in the calling thread's namespace.
pub fn frame_counts(name: &str) -> FrameCounts {
    let table = fs::read_to_string("/proc/thread-self/net/dev").unwrap();
    let row = table.lines().find_map(|row| row.trim_start().strip_prefix(name)?.strip_prefix(':'));
    let columns: Vec<_> = row.expect("the interface exists").split_whitespace().collect();
    FrameCounts { received: columns[1].parse().unwrap(), sent: columns[9].parse().unwrap() }
}

/// Another namespace, with an IP stack.
pub struct Host {
    namespace: File,
}

impl Host {
    /// One that has no link yet.
    pub fn empty() -> Self {
        let _return = enter_new_namespace();
        Self { namespace: current_namespace() }
    }

    /// Runs `work` in the host. Sockets and processes that it makes stay there.
    pub fn inside<T>(&self, work: impl FnOnce() -> T) -> T {
        let _return = Return(current_namespace());
        setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
        work()
    }

    /// What `ip` takes for its namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// A raw socket on its `eth0`.
    pub fn wire(&self) -> Wire {
        self.inside(|| Wire::open("eth0"))
    }

    /// Whether `address` answers within a second.
    pub fn pings(&self, address: &str) -> bool {
        self.inside(|| {
            command("ping").args(["-nq", "-c1", "-W1", address]).output().unwrap().status.success()
        })
    }

    /// [`run`] in the host.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.inside(|| run(line))
    }
}
