//! One port, in its three forms: OpenFlow's description, the kernel's entry, and the stored record.

use openflow::{
    multipart::PortStats,
    port::{Config, Description, Features, State},
};
use switch_common::{
    maps::{self, PortCounts, QUEUES},
    redundancy::prp::member_of,
};

use super::Liveness;
use crate::{
    config::{
        Hook,
        port::{DEFAULT_BITS_PER_SECOND, Ptp},
    },
    datapath::Time,
    liveness::Target,
    pipeline::arena::Arena,
    state::{self, Record},
};

/// How a port is set up.
#[derive(Clone, Debug)]
pub struct PortSpec {
    pub number: u32,
    pub name: String,
    pub ifindex: u32,
    /// Never [`Hook::Auto`].
    pub hook: Hook,
    /// Whether its peer is software, which can leave tags and checksums out of XDP's sight.
    pub is_virtual: bool,
    /// In place of the link's own.
    pub bits_per_second: Option<u64>,
    /// The rate that its egress is limited to.
    pub shape: Option<u64>,
    pub trunk: bool,
    pub ptp: Ptp,
    pub has_ipv4_address: bool,
    /// Whether XDP has to leave all its frames to TC.
    pub receives_by_tc: bool,
    /// Whether a filter behind the switch's has to get all its frames.
    pub is_mirrored: bool,
    pub has_egress_filters: bool,
    pub has_foreign_qdisc: bool,
}

/// What the kernel says of an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub address: [u8; 6],
    pub admin_up: bool,
    pub carrier: bool,
    pub bits_per_second: Option<u64>,
    pub takes_xdp_redirects: bool,
    pub mtu: u32,
    pub errors: LinkErrors,
    /// If it is shaped.
    pub queues: [QueueCounts; QUEUES as usize],
}

/// What a class of the qdisc has sent and dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueCounts {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}

/// The faults that only the driver sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkErrors {
    pub rx: u64,
    pub tx: u64,
    pub frame: u64,
    pub overrun: u64,
    pub crc: u64,
    pub collisions: u64,
}

pub struct Port {
    pub spec: PortSpec,
    pub link: Link,
    /// As controllers set it. The link, too, can make it `PORT_DOWN`.
    pub(super) config: Config,
    /// Whether loop detection has blocked it.
    pub is_blocked: bool,
    pub liveness: Liveness,
    /// Whether a controller has made it a trunk.
    pub(super) is_trunk_by_controller: bool,
    /// [`maps::Port::prp`], if it is a PRP port or a member of one.
    pub(super) prp: Option<u16>,
    /// Its index in the kernel's arrays of ports and port counters.
    pub(super) slot: u32,
    pub added: Time,
    /// What an earlier port left in the slot's counters.
    pub(super) baseline: PortCounts,
    /// What its qdisc and driver have dropped, after a program had sent it.
    pub(super) drops: u64,
    /// How much of that was before it was a port. It wraps below zero for drops that were
    /// forgotten.
    pub(super) drops_before: u64,
}

impl Port {
    pub fn is_prp_member(&self) -> bool {
        member_of(self.spec.number).is_some()
    }

    pub fn is_prp(&self) -> bool {
        self.prp.is_some() && !self.is_prp_member()
    }

    pub(super) fn set_link(&mut self, link: Link) {
        // An operator who brings the link up overrules a controller that took it down.
        if link.admin_up && !self.link.admin_up {
            self.config.remove(Config::PORT_DOWN);
        }
        self.link = Link { queues: self.link.queues, ..link };
    }

    pub fn is_up(&self) -> bool {
        self.link.admin_up && self.link.carrier && !self.config.contains(Config::PORT_DOWN)
    }

    pub fn is_trunk(&self) -> bool {
        self.spec.trunk || self.is_trunk_by_controller
    }

    /// OpenFlow's `OFPPS_LIVE`.
    pub fn is_live(&self) -> bool {
        self.is_up() && !self.is_blocked && !self.liveness.is_mute()
    }

    /// How to send its echoes, if it has any.
    pub fn echo_target(&self) -> Option<Target> {
        Some(Target {
            session: self.liveness.session,
            slot: self.slot,
            ifindex: self.spec.ifindex,
            address: self.link.address,
            is_shaped: self.spec.shape.is_some(),
            interval: self.liveness.interval()?,
        })
    }

    /// Whether frames would cross it both ways, if it were not blocked.
    pub fn can_bridge(&self) -> bool {
        self.is_up() && !self.config.intersects(Config::NO_RECV | Config::NO_FWD)
    }

    pub fn is_down_by_controller(&self) -> bool {
        self.config.contains(Config::PORT_DOWN)
    }

    pub fn bits_per_second(&self) -> u64 {
        self.spec.bits_per_second.or(self.link.bits_per_second).unwrap_or(DEFAULT_BITS_PER_SECOND)
    }

    pub(super) fn description(&self) -> Description {
        let curr = match self.bits_per_second() / 1_000_000 {
            10 => Features::FULL_10M,
            100 => Features::FULL_100M,
            1_000 => Features::FULL_1G,
            10_000 => Features::FULL_10G,
            40_000 => Features::FULL_40G,
            100_000 => Features::FULL_100G,
            1_000_000 => Features::FULL_1T,
            _ => Features::OTHER,
        };
        let speed = u32::try_from(self.bits_per_second() / 1000).unwrap_or(u32::MAX);
        let mut config = self.config;
        let mut state = State::empty();
        config
            .set(Config::PORT_DOWN, self.config.contains(Config::PORT_DOWN) || !self.link.admin_up);
        state.set(State::LINK_DOWN, !self.link.carrier);
        state.set(State::BLOCKED, self.is_blocked);
        state.set(State::LIVE, self.is_live());
        Description {
            port_no: self.spec.number,
            hw_addr: self.link.address,
            name: self.spec.name.as_str().into(),
            config,
            state,
            curr,
            curr_speed: speed,
            max_speed: speed,
            ..Description::default()
        }
    }

    pub(super) fn record(&self) -> Record {
        let Self { slot, added, drops_before, .. } = *self;
        let blocked = if self.is_blocked { state::Port::BLOCKED } else { 0 };
        let trunk = if self.is_trunk_by_controller { state::Port::TRUNK } else { 0 };
        let config = self.config.bits() | blocked | trunk | self.liveness.bits();
        let baseline = bytemuck::must_cast(self.baseline);
        Record::Port(state::Port {
            ifindex: self.spec.ifindex,
            slot,
            config,
            added,
            baseline,
            drops_before,
        })
    }

    /// Its entry in the kernel's map.
    pub(super) fn stored(&self) -> maps::Port {
        // XDP cannot send two copies, and leaves the elimination of one to TC as well.
        let xdp = self.spec.hook == Hook::Xdp && self.prp.is_none();
        let shaped = self.spec.shape.is_some();
        let has_egress_tc = shaped || self.spec.has_foreign_qdisc || self.spec.has_egress_filters;
        let is_closed = |by| self.is_blocked || self.config.intersects(Config::PORT_DOWN | by);
        let flags = [
            (maps::Port::RECEIVES, !is_closed(Config::NO_RECV)),
            // Carrier is left to the driver, which knows of its return before we do.
            (maps::Port::FORWARDS, self.link.admin_up && !is_closed(Config::NO_FWD)),
            (maps::Port::HAS_CARRIER, self.link.carrier && !self.is_blocked),
            (maps::Port::PACKET_INS, !self.config.contains(Config::NO_PACKET_IN)),
            (maps::Port::XDP_INGRESS, xdp && !self.spec.receives_by_tc),
            // XDP's redirects pass by qdiscs and filters, and get no stamp.
            (
                maps::Port::XDP_EGRESS,
                xdp && self.link.takes_xdp_redirects && !has_egress_tc && !self.is_trunk(),
            ),
            (maps::Port::SHAPED, shaped),
            (maps::Port::TRUNK, self.is_trunk()),
            (maps::Port::PEER_OFFLOADS, self.spec.is_virtual),
            (maps::Port::PTP_TO_HOST, self.spec.ptp == Ptp::Host),
            (maps::Port::HAS_IPV4_ADDRESS, self.spec.has_ipv4_address),
            (maps::Port::MIRRORED, self.spec.is_mirrored),
            (maps::Port::FOREIGN_QDISC, self.spec.has_foreign_qdisc),
            (maps::Port::PRP, self.is_prp()),
            (maps::Port::PRP_MEMBER, self.is_prp_member()),
        ];
        maps::Port {
            bits_per_second: self.bits_per_second(),
            number: self.spec.number,
            ifindex: self.spec.ifindex,
            slot: self.slot,
            mtu: self.link.mtu.try_into().unwrap_or(u16::MAX),
            address: self.link.address,
            prp: self.prp.unwrap_or_default(),
            flags: flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag).sum(),
        }
    }

    pub fn stats(&self, arena: &Arena) -> PortStats {
        let now = arena.datapath.port_counts(self.slot);
        let before = self.baseline;
        let errors = self.link.errors;
        PortStats {
            port_no: self.spec.number,
            rx_packets: now.rx.packets.wrapping_sub(before.rx.packets),
            tx_packets: now.tx.packets.wrapping_sub(before.tx.packets),
            rx_bytes: now.rx.bytes.wrapping_sub(before.rx.bytes),
            tx_bytes: now.tx.bytes.wrapping_sub(before.tx.bytes),
            rx_dropped: now.rx.dropped.wrapping_sub(before.rx.dropped),
            tx_dropped: now.tx.dropped.wrapping_sub(before.tx.dropped)
                + (self.drops.wrapping_sub(self.drops_before) as i64).max(0) as u64,
            rx_errors: errors.rx,
            tx_errors: errors.tx,
            rx_frame_err: errors.frame,
            rx_over_err: errors.overrun,
            rx_crc_err: errors.crc,
            collisions: errors.collisions,
            duration: arena.now.saturating_sub(self.added),
        }
    }
}
