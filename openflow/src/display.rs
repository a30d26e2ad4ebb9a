//! Matches, actions and instructions as people read them.

use std::{
    fmt::{self, Display, Formatter},
    net::{Ipv4Addr, Ipv6Addr},
};

use crate::{Action, Field, Instruction, Match, Oxm, port};

/// Shows a value as is usual for its field: an address, a port's name, or a number.
struct Value(Field, u128);

impl Display for Value {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(field, value) = *self;
        match field {
            Field::InPort | Field::InPhyPort => port::Name(value as u32).fmt(f),
            Field::Ipv4Src | Field::Ipv4Dst | Field::ArpSpa | Field::ArpTpa => {
                Ipv4Addr::from(value as u32).fmt(f)
            }
            Field::EthType
            | Field::VlanVid
            | Field::Metadata
            | Field::TunnelId
            | Field::Ipv6Exthdr => write!(f, "{value:#x}"),
            _ if field.bytes() == 16 => Ipv6Addr::from(value).fmt(f),
            _ if field.bytes() == 6 => {
                join(f, value.to_be_bytes()[10..].iter().map(|byte| format!("{byte:02x}")), ":")
            }
            _ => value.fmt(f),
        }
    }
}

fn join(
    f: &mut Formatter<'_>,
    items: impl IntoIterator<Item = impl Display>,
    separator: &str,
) -> fmt::Result {
    items.into_iter().enumerate().try_for_each(|(index, item)| {
        write!(f, "{}{item}", if index == 0 { "" } else { separator })
    })
}

impl Display for port::Name {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            port::IN_PORT => "in_port",
            port::TABLE => "table",
            port::NORMAL => "normal",
            port::FLOOD => "flood",
            port::ALL => "all",
            port::CONTROLLER => "controller",
            port::LOCAL => "local",
            port::ANY => "any",
            number => return number.fmt(f),
        })
    }
}

impl Display for Oxm {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.field, Value(self.field, self.value))?;
        self.mask.map_or(Ok(()), |mask| write!(f, "/{}", Value(self.field, mask)))
    }
}

impl Display for Match {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { f.write_str("any") } else { join(f, &self.0, ",") }
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Output { port, .. } => write!(f, "output:{}", port::Name(*port)),
            Self::CopyTtlOut => f.write_str("copy_ttl_out"),
            Self::CopyTtlIn => f.write_str("copy_ttl_in"),
            Self::SetMplsTtl(ttl) => write!(f, "set_mpls_ttl:{ttl}"),
            Self::DecMplsTtl => f.write_str("dec_mpls_ttl"),
            Self::PushVlan(eth_type) => write!(f, "push_vlan:{eth_type:#x}"),
            Self::PopVlan => f.write_str("pop_vlan"),
            Self::PushMpls(eth_type) => write!(f, "push_mpls:{eth_type:#x}"),
            Self::PopMpls(eth_type) => write!(f, "pop_mpls:{eth_type:#x}"),
            Self::SetQueue(queue) => write!(f, "set_queue:{queue}"),
            Self::Group(group) => write!(f, "group:{group}"),
            Self::SetNwTtl(ttl) => write!(f, "set_nw_ttl:{ttl}"),
            Self::DecNwTtl => f.write_str("dec_nw_ttl"),
            Self::SetField(oxm) => write!(f, "set_field:{oxm}"),
            Self::PushPbb(eth_type) => write!(f, "push_pbb:{eth_type:#x}"),
            Self::PopPbb => f.write_str("pop_pbb"),
            Self::Experimenter { experimenter, .. } => write!(f, "experimenter:{experimenter:#x}"),
        }
    }
}

impl Display for Instruction {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut list = |name, actions| {
            write!(f, "{name}(")?;
            join(f, actions, ",")?;
            f.write_str(")")
        };
        match self {
            Self::WriteActions(actions) => list("write", actions),
            Self::ApplyActions(actions) => list("apply", actions),
            Self::GotoTable(table) => write!(f, "goto_table:{table}"),
            Self::WriteMetadata { value, mask } => write!(f, "write_metadata:{value:#x}/{mask:#x}"),
            Self::ClearActions => f.write_str("clear_actions"),
            Self::Meter(meter) => write!(f, "meter:{meter}"),
            Self::Experimenter { experimenter, .. } => write!(f, "experimenter:{experimenter:#x}"),
        }
    }
}
