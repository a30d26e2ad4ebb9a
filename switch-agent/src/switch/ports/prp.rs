//! PRP ports in the port table.
//!
//! Each of a PRP port's two interfaces is a port of its own, a member, so it is attached, checked and
//! repaired like any other. Controllers see neither. They see a third port, which exists while either
//! member does: it has its link from them, and they have their configuration from it.

use switch_common::{
    packet::PrpTrailer,
    redundancy::prp::{member_number, member_of},
};

use super::{Link, Liveness, Port, PortSpec, Ports};
use crate::{
    config::{PrpConfig, prp::membership},
    pipeline::arena::Arena,
};

/// A port is stored and indexed by its interface. Linux gives none an index with this bit.
const NO_INTERFACE: u32 = 1 << 31;

impl Ports {
    /// Those that are configured, whether they are there or not.
    pub fn prp_ports(&self) -> &[PrpConfig] {
        &self.prp
    }

    /// The number of the PRP port that has this member.
    pub fn prp_port_of(&self, member: u32) -> Option<u32> {
        membership(&self.prp, member).map(|(prp, _)| prp.number())
    }

    /// The numbers of LAN A's and LAN B's member, if this is a PRP port.
    pub fn member_numbers(&self, number: u32) -> Option<[u32; 2]> {
        let index = self.prp.iter().position(|prp| prp.number() == number)?;
        Some([0, 1].map(|lan| member_number(index as u32, lan)))
    }

    /// The ports whose interfaces carry a port's frames: its members that are there, or itself.
    pub fn interfaces_of(&self, number: u32) -> Vec<&Port> {
        let numbers = self.member_numbers(number).map_or(vec![number], Vec::from);
        numbers.into_iter().filter_map(|number| self.get(number)).collect()
    }

    /// Brings a PRP port and its members in line, after one of the three has come, gone or changed.
    pub(super) fn follow_prp(&mut self, arena: &mut Arena, changed: u32) {
        let number = self.prp_port_of(changed).unwrap_or(changed);
        let Some(members) = self.member_numbers(number) else { return };
        let Some((index, _)) = member_of(members[0]) else { return };
        let Some((spec, link)) = combine(&self.prp[index as usize], &self.interfaces_of(number))
        else {
            return self.remove_one(arena, number);
        };
        if self.exists(number) {
            self.change_one(arena, number, |port| {
                port.spec = spec;
                port.set_link(link);
                port.link.queues = link.queues;
            });
        } else {
            self.insert_one(arena, spec, link, 0, |_, _| Liveness::new(None, 0, 0)).prp =
                Some(index as u16);
        }
        let Some(&Port { config, is_blocked, slot, .. }) = self.get(number) else { return };
        for member in members {
            self.change_one(arena, member, |member| {
                member.config = config;
                member.is_blocked = is_blocked;
                member.prp = Some(slot as u16);
            });
        }
    }
}

/// The PRP port that these members make, unless there is none.
fn combine(config: &PrpConfig, members: &[&Port]) -> Option<(PortSpec, Link)> {
    let first = members.first()?;
    let all = || members.iter();
    let spec = PortSpec {
        number: config.number(),
        name: config.name.clone(),
        ifindex: NO_INTERFACE | config.number(),
        // Each frame goes both ways, so the slower LAN sets the limit.
        bits_per_second: all().map(|port| port.bits_per_second()).min(),
        shape: all().filter_map(|port| port.spec.shape).min(),
        ..first.spec.clone()
    };
    let mtu = all().map(|port| port.link.mtu).min()?;
    let link = Link {
        address: first.link.address,
        admin_up: all().any(|port| port.link.admin_up),
        carrier: all().any(|port| port.link.carrier && !port.liveness.is_mute()),
        mtu: mtu.saturating_sub(PrpTrailer::LEN as u32),
        queues: all().find(|port| port.spec.shape == spec.shape)?.link.queues,
        ..Link::default()
    };
    Some((spec, link))
}
