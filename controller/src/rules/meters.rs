//! The meters of a port, and their ids.
//!
//! A switch's meter ids are divided into one range for each kind. A port's number is its place in
//! each range.

use crate::{config::Config, topology::Role};

/// A link carries the floods of many ports.
const LINK_FACTOR: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meter {
    PacketIns,
    Broadcast,
    Multicast,
    /// A storm must not crowd out the probes that would end it.
    LoopProbes,
}

fn range_len(max_meter: u32) -> u32 {
    (max_meter / 4).min(1 << 16)
}

impl Meter {
    /// Those that a port in this role uses.
    pub fn of(role: Role) -> &'static [Self] {
        match role {
            Role::Edge => &[Self::PacketIns, Self::LoopProbes, Self::Broadcast, Self::Multicast],
            Role::Settling | Role::Blocked => &[Self::PacketIns, Self::LoopProbes],
            Role::Tree => &[Self::PacketIns, Self::Broadcast, Self::Multicast],
            Role::Trunk | Role::Border => &[Self::PacketIns],
        }
    }

    /// `None` if the switch has too few meters. A port whose number is beyond the first range
    /// still has that id for its packet-ins, so `is_port` tells which ids are taken.
    pub fn id(self, number: u32, max_meter: u32, is_port: impl Fn(u32) -> bool) -> Option<u32> {
        let len = range_len(max_meter);
        match self {
            Self::PacketIns => Some(number).filter(|&id| id <= max_meter),
            _ => (number <= len).then(|| number + self as u32 * len).filter(|&id| !is_port(id)),
        }
    }

    /// The number of the port whose floods would pass the meter with this id.
    pub fn flooding_port(id: u32, max_meter: u32) -> Option<u32> {
        let len = range_len(max_meter);
        (len + 1..=3 * len).contains(&id).then(|| (id - 1) % len + 1)
    }

    /// In frames a second.
    pub fn rate(self, role: Role, config: &Config) -> u32 {
        let factor = if role == Role::Tree { LINK_FACTOR } else { 1 };
        match self {
            Self::PacketIns | Self::LoopProbes => config.packet_in_rate,
            Self::Broadcast => factor * config.broadcast_rate,
            Self::Multicast => factor * config.multicast_rate,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_two_meters_share_an_id_and_none_exceeds_the_switchs_limit() {
        let ports = [1, 2, 1024, 1025, 4096, 70_000];
        for (max_meter, count) in [(0, 0), (3, 2), (4096, 12), (u32::MAX, 21)] {
            let mut ids = BTreeSet::new();
            for (number, &meter) in
                ports.iter().flat_map(|&n| Meter::of(Role::Edge).iter().map(move |it| (n, it)))
            {
                let Some(id) = meter.id(number, max_meter, |id| ports.contains(&id)) else {
                    continue;
                };
                assert!(ids.insert(id) && id <= max_meter);
                if matches!(meter, Meter::Broadcast | Meter::Multicast) {
                    assert_eq!(Meter::flooding_port(id, max_meter), Some(number));
                }
            }
            assert_eq!(ids.len(), count, "{max_meter}");
        }
    }
}
