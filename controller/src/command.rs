//! What a component can ask for.
//!
//! A component only reads the network's state. Whatever should change, it adds to a list of
//! [`Commands`]. The controller carries them out in order once the component has returned, each
//! with all that follows from it before the next. So a component does not see the effect of its
//! own commands until it is called again; where that matters, it does one step in each call.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use openflow::{Action, PacketIn};

use crate::{
    address::{Dpid, Mac, Name, Port},
    config::Declaration,
    messages::{
        Output,
        cluster::{self, Outcome},
        east_west::{self, ConnectionId},
        event::Event,
        request::{Client, Refusal, Request},
        switch::{SwitchCommand, SwitchEvent},
    },
    state::{Change, HostPair, Reroute, RouteId, Version},
};

/// A frame from a packet-in, and the port at which it arrived.
pub type ReceivedFrame = (Port, Bytes);

/// A frame from this host has arrived `at` a port, on a VLAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sighting {
    pub at: Port,
    pub mac: Mac,
    pub vlan: u16,
}

/// A host uses an `address` that has an owner; or with `None`, an Ethernet address that has.
pub struct Claim {
    pub seen: Sighting,
    pub address: Option<IpAddr>,
    /// It is handled again if the claim is granted.
    pub frame: Option<PacketIn>,
}

pub enum Command {
    // The state.
    /// Make a change here at once, and in a cluster have it stored. With a switch as its fence, it
    /// is stored only while we are that switch's master.
    Write(Change, Option<Dpid>),
    /// Make a change here alone.
    Apply(Change),
    /// Bring the record with this key in line with our replica of etcd.
    Reload(String),

    // The outside.
    Output(Output),
    Publish(Event),
    Warn(String),
    ToSwitch(Dpid, SwitchCommand),
    /// Tell the components what a switch has said.
    FromSwitch(Dpid, SwitchEvent),
    /// Send a message to all other instances.
    Broadcast(cluster::Message),

    // Discovery and hosts.
    /// The TLVs of an LLDP frame.
    HandleLldp(Port, Bytes),
    /// The whole frame.
    HandleLoopProbe(Port, Bytes),
    /// Send a loop probe out of this port now, on this VLAN.
    CheckForLoop(Port, u16),
    /// Frames that have just come in at this port may have been round a loop.
    LoopFound(Port),
    /// A host uses an address that has an owner.
    Claim(Box<Claim>),
    /// Ask all hosts who has this address.
    Search(IpAddr),
    /// Give a switch its rule for this host again.
    ProgramHost(Dpid, Mac),

    // Routing and installs.
    /// A frame between two known hosts has matched no rule.
    RouteFrame(RouteId, ReceivedFrame),
    Admit(Request, Client),
    Answer(Client, Result<(), Refusal>),
    /// A flow of the configuration is refused, for this reason.
    LeaveOut(Name, String),
    Install {
        id: RouteId,
        /// In a box, since each command is moved several times, and is as large as the largest.
        version: Box<Version>,
        reroute: Option<Reroute>,
        /// The frame that waits for the route.
        frame: Option<ReceivedFrame>,
    },
    /// Take a route's transition further, if nobody does.
    ResumeInstall(RouteId),
    InstallEnded(RouteId),

    // The cluster.
    /// Store these changes in one transaction, unless another instance has admitted something.
    SubmitAdmission(Vec<Change>),
    AdmissionAnswered(Outcome),
    SetStoreReachable(bool),
    /// Look for switches that need a master, now.
    ReviewMasters,
    /// Plan masters and backups again, soon.
    ReplanMasters,

    // Domains.
    /// A packet to the gateway has matched no rule.
    RouteToDomain(HostPair, ReceivedFrame),
    /// A client of the API, with this ticket, declares a flow to another domain.
    DeclareDomainFlow(u64, HostPair, Arc<Declaration>),
}

#[derive(Default)]
pub struct Commands(Vec<Command>);

impl Commands {
    pub fn push(&mut self, command: Command) {
        self.0.push(command);
    }

    pub fn write(&mut self, change: Change, fence: Option<Dpid>) {
        self.push(Command::Write(change, fence));
    }

    pub fn output(&mut self, output: Output) {
        self.push(Command::Output(output));
    }

    pub fn publish(&mut self, event: Event) {
        self.push(Command::Publish(event));
    }

    pub fn warn(&mut self, message: String) {
        self.push(Command::Warn(message));
    }

    pub fn tell_switch(&mut self, switch: Dpid, command: SwitchCommand) {
        self.push(Command::ToSwitch(switch, command));
    }

    /// Sends a frame on as the route's rule at that port would.
    pub fn forward(&mut self, route: RouteId, (at, frame): ReceivedFrame) {
        self.tell_switch(at.switch, SwitchCommand::Forward { route, in_port: at.number, frame });
    }

    /// The switch leaves out the port that the frame came in by.
    pub fn flood(&mut self, at: Port, ports: Vec<u32>, frame: Bytes) {
        let actions = ports.into_iter().map(Action::output).collect();
        self.tell_switch(
            at.switch,
            SwitchCommand::PacketOut { in_port: at.number, actions, frame },
        );
    }

    pub fn tell_instance(&mut self, instance: Name, message: cluster::Message) {
        self.output(Output::Cluster(cluster::Output::Send(instance, message)));
    }

    pub fn tell_domain(&mut self, connection: ConnectionId, message: east_west::Message) {
        self.output(Output::Domain(east_west::Output::Send(connection, message)));
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Command> {
        self.0.drain(..)
    }
}
