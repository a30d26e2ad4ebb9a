//! A private Open vSwitch with the userspace datapath.

use std::{path::PathBuf, thread, time::Duration};

use testbed::{Controller, Host, Lab, Process, command, run, wait_until};

/// How it reaches its interfaces. Each is the faster for some work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ports {
    /// Packet sockets, as it comes. The hosts have to turn their checksum offload off.
    Stock,
    /// Packet sockets, with segmentation offload.
    Packet,
    /// `AF_XDP`, polled by a thread that takes a whole core.
    Xdp,
}

pub struct OpenVswitch {
    pub daemon: Process,
    _database: Process,
    dir: PathBuf,
}

impl OpenVswitch {
    pub fn start(lab: &Lab, hosts: &[Host], ports: Ports) -> Self {
        let dir = lab.dir().to_owned();
        let (file, socket) = (dir.join("conf.db"), dir.join("db.sock"));
        let spawn = |program: &str, arguments: String| {
            let places = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"];
            let mut command = command(program);
            command.args(arguments.split(' ')).envs(places.map(|place| (place, &dir)));
            lab.spawn(program, &mut command)
        };
        let address = format!("unix:{}", socket.display());
        let configure = |line: &str| run(&format!("ovs-vsctl --db={address} --timeout=30 {line}"));

        run(&format!("ovsdb-tool create {}", file.display()));
        let database = spawn("ovsdb-server", format!("{} --remote=p{address}", file.display()));
        wait_until("the database", || socket.exists());
        let (tuning, kind) = match ports {
            Ports::Stock => ("other_config:userspace-tso-enable=false", "type=system"),
            Ports::Packet => ("other_config:userspace-tso-enable=true", "type=system"),
            // The generator has the first core. In native mode, a veth's ring makes it give up.
            Ports::Xdp => ("other_config:pmd-cpu-mask=2", "type=afxdp options:xdp-mode=generic"),
        };
        configure(&format!("--no-wait init -- set open_vswitch . {tuning}"));
        let daemon = spawn("ovs-vswitchd", format!("{address} --disable-system -vconsole:warn"));
        configure("add-br ovs -- set bridge ovs datapath_type=netdev fail_mode=secure");
        configure("set bridge ovs protocols=OpenFlow13");
        for (host, number) in hosts.iter().zip(1..) {
            if ports != Ports::Packet {
                host.run("ethtool -K eth0 tx off");
            }
            let settings = format!("set interface s{number} ofport_request={number} {kind}");
            configure(&format!("add-port ovs s{number} -- {settings}"));
        }
        // It goes on setting its ports up after it has confirmed them.
        thread::sleep(Duration::from_millis(300));
        Self { daemon, _database: database, dir }
    }

    pub fn manage(&self) -> Controller {
        Controller::unix(&self.dir.join("ovs.mgmt"))
    }
}
