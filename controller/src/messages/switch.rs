//! What the components ask of a switch, and what they learn from one, above the wire's details.

use bytes::Bytes;
use openflow::{
    Action, PacketIn, port,
    tidegate::{LossReport, StreamStats},
};

use crate::{
    address::Name,
    rules::{Owner, Rule},
    state::{Fields, RouteId},
};

/// The shell's number for one OpenFlow connection.
pub type ChannelId = u64;

/// The role that this instance should have at a switch (OpenFlow 1.3.5, 6.3.5).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WantedRole {
    Slave,
    /// Only while the switch is handed over to us.
    Equal,
    /// The cluster has made us master, in this generation.
    Master(u64),
    /// There is no cluster. We take the next generation, and yield to whoever displaces us.
    SoleMaster,
}

/// What the reply to a barrier request shows.
#[derive(Clone, Debug, PartialEq)]
pub enum Barrier {
    /// The switch has answered all requests of the handshake.
    Handshake,
    /// It has listed all its flows, groups, meters and streams.
    TablesRead,
    /// It has the rules of this stage of a route. `asker` is the instance that waits, if not we.
    RouteStage { route: RouteId, serial: u64, asker: Option<Name> },
    /// It has processed all that we sent as its master.
    Handover,
}

/// What one switch does for a stream.
#[derive(Debug, PartialEq)]
pub struct Guard {
    /// In TOML.
    pub definition: String,
    /// What its route matches, which orders it among the streams that overlap it.
    pub fields: Fields,
    /// The ports on which its frames carry stamps.
    pub trunks: Vec<u32>,
}

/// Does nothing if the switch is not connected. Rules change only while we serve the switch.
#[derive(Debug, PartialEq)]
pub enum SwitchCommand {
    Echo,
    Barrier(Barrier),
    PacketOut {
        in_port: u32,
        actions: Vec<Action>,
        frame: Bytes,
    },
    /// Treat a frame as the route's rule for that port would.
    Forward {
        route: RouteId,
        in_port: u32,
        frame: Bytes,
    },

    /// Make these all the rules that the owner has.
    SetRules(Owner, Vec<Rule>),
    /// Add, replace or delete a stream's definition for the guard.
    SetGuard(Name, Option<Box<Guard>>),
    /// Ask for one stream's [`SwitchEvent::StreamCounts`].
    ReadCounts(Name),
    /// As [`SetLiveness`](openflow::tidegate::SetLiveness) has it.
    SetLiveness {
        port: u32,
        interval_us: u32,
    },
    EnsureMeter {
        id: u32,
        packets_per_second: u32,
    },
    /// Ask for [`SwitchEvent::MeterDrops`], if the switch has meters.
    ReadMeters,
    /// Delete whatever the switch had when we became its master, and was not set since.
    DeleteUnclaimed,

    /// Ask for this role, unless we have it.
    KeepRole(WantedRole),
    /// Ask to be equal even if we are, so that [`SwitchEvent::BecameEqual`] follows.
    BecomeEqual,
    /// Add and delete a flow with this cookie, so that all its controllers hear of the removal.
    SendMarker(u64),
    /// Keep the packet-ins from now on, since it is open who will handle them.
    HoldPacketIns,
    ReleasePacketIns,
}

impl SwitchCommand {
    /// Sends a frame of the controller's own out of `ports`.
    pub fn emit(ports: impl IntoIterator<Item = u32>, frame: impl Into<Bytes>) -> Self {
        let actions = ports.into_iter().map(Action::output).collect();
        Self::PacketOut { in_port: port::CONTROLLER, actions, frame: frame.into() }
    }
}

#[derive(Debug)]
pub enum SwitchEvent {
    /// The handshake is done.
    Connected,
    Disconnected,
    PortsChanged,
    BecameEqual,
    /// The switch has seen this generation, which is newer than the one that the cluster gave us.
    NewerGeneration(u64),
    BarrierReply(Barrier),
    PacketIn {
        packet: PacketIn,
        /// Whether it has waited for the switch to get a master.
        was_held: bool,
    },
    /// With the flow's cookie.
    FlowRemoved(u64),
    /// One of the owner's rules has reached its idle timeout.
    RuleExpired(Owner),
    /// Meters by their ids, and the frames that each has dropped.
    MeterDrops(Vec<(u32, u64)>),
    Loss(Box<LossReport>),
    StreamCounts(Vec<StreamStats>),
}
