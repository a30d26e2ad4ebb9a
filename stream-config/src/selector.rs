//! A stream's `match`: which frames belong to it.

use notation::reader::{Result, Table, Value};
use openflow::{Field, Match, Oxm, VLAN_PRESENT};
use switch_common::{
    guard::{REAL_TIME_PRIORITY, UNTAGGED},
    protocol::{eth_type, ip_proto},
};

use crate::units;

const ANY_PRIORITY: u32 = 0xff | UNTAGGED;

const MATCH_FIELDS: [Field; 12] = [
    Field::InPort,
    Field::EthSrc,
    Field::EthDst,
    Field::EthType,
    Field::VlanVid,
    Field::VlanPcp,
    Field::Ipv4Src,
    Field::Ipv4Dst,
    Field::Ipv6Src,
    Field::Ipv6Dst,
    Field::UdpSrc,
    Field::UdpDst,
];

/// The key of each protocol's own stream identity, its bits, and the types that have it.
pub const IDENTITIES: [(&str, u32, &[u16]); 3] = [
    ("appid", 16, &[eth_type::SAMPLED_VALUES, eth_type::GOOSE]),
    ("frame_id", 16, &[eth_type::PROFINET]),
    ("stream_id", 64, &[eth_type::AVTP]),
];

/// Which frames belong to a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    /// All that is matched but the priority. The identity stands in `metadata`.
    pub fields: Match,
    /// The [`priority_bit`](switch_common::guard::priority_bit)s that are matched.
    pub priorities: u32,
}

impl Selector {
    /// Those of a `match`.
    pub fn keys() -> Vec<&'static str> {
        [&MATCH_FIELDS.map(Field::name)[..], &IDENTITIES.map(|(key, ..)| key)].concat()
    }

    /// `implied` is what the protocol in `sent` asks of every frame.
    pub fn read(value: Option<Value<'_>>, implied: Option<Oxm>) -> Result<Self> {
        let mut selector = Self {
            fields: Match(implied.into_iter().collect()),
            priorities: 1 << REAL_TIME_PRIORITY,
        };
        let Some(value) = value else { return Ok(selector) };
        let table = value.table(&Self::keys())?;
        for field in MATCH_FIELDS {
            table.read(field.name(), |value| selector.read_field(field, value))?;
        }
        selector.read_identity(&table)?;
        Ok(selector)
    }

    fn read_field(&mut self, field: Field, value: &Value<'_>) -> Result<()> {
        let given = match field {
            Field::VlanPcp => return read_priorities(value).map(|set| self.priorities = set),
            Field::VlanVid => Oxm::exact(field, value.integer(0..=4095)? | u32::from(VLAN_PRESENT)),
            _ => value.parse(|text| units::masked_value(field, text))?,
        };
        if field == Field::EthType && eth_type::is_vlan(given.value as u16) {
            return Err(value.fault(
                "this is the type after all VLAN tags; match a tag with vlan_vid or vlan_pcp",
            ));
        }
        self.require(given, value)?;
        match field {
            Field::Ipv4Src | Field::Ipv4Dst => {
                self.require(Oxm::exact(Field::EthType, eth_type::IPV4), value)
            }
            Field::Ipv6Src | Field::Ipv6Dst => {
                self.require(Oxm::exact(Field::EthType, eth_type::IPV6), value)
            }
            Field::UdpSrc | Field::UdpDst => {
                self.require(Oxm::exact(Field::IpProto, ip_proto::UDP), value)
            }
            _ => Ok(()),
        }
    }

    fn read_identity(&mut self, table: &Table<'_>) -> Result<()> {
        for (key, bits, types) in IDENTITIES {
            let Some(value) = table.get(key) else { continue };
            match (types, self.fields.exact(Field::EthType)) {
                (_, Some(kind)) if types.contains(&(kind as u16)) => {}
                ([_, _], None) => {
                    return Err(value
                        .fault("say whose it is, with `sent = { from = \"goose\" }` or `\"sv\"`"));
                }
                _ => self.require(Oxm::exact(Field::EthType, types[0]), &value)?,
            }
            self.require(
                Oxm::exact(Field::Metadata, value.parse(|text| units::identity(text, bits))?),
                &value,
            )?;
        }
        Ok(())
    }

    /// Adds a field, which `cause` is to blame for.
    fn require(&mut self, oxm: Oxm, cause: &Value<'_>) -> Result<()> {
        if self.fields.get(oxm.field).is_none() {
            self.fields.0.push(oxm);
        }
        let not_ip =
            self.fields.exact(Field::EthType).is_some_and(|kind| !eth_type::is_ip(kind as u16));
        if self.fields.get(oxm.field) != Some(&oxm)
            || not_ip && self.fields.get(Field::IpProto).is_some()
        {
            return Err(cause.fault(
                "no frame has this together with the stream's protocol, \
                 eth_type or other addresses; remove one",
            ));
        }
        Ok(())
    }

    /// One match for each priority, or one for all of them.
    pub fn matches(&self) -> Vec<Match> {
        if self.priorities == ANY_PRIORITY {
            return vec![self.fields.clone()];
        }
        let tagged = self.fields.clone().with_masked(Field::VlanVid, VLAN_PRESENT, VLAN_PRESENT);
        let listed = (0..8u8).filter(|priority| self.priorities & 1 << priority != 0);
        listed.map(|priority| tagged.clone().with(Field::VlanPcp, priority)).collect()
    }
}

fn read_priorities(value: &Value<'_>) -> Result<u32> {
    const MEND: &str = "write a priority from 0 to 7, a list of them, or \"any\"";
    if value.is_text() && value.word(&[("any", ())]).is_ok() {
        return Ok(ANY_PRIORITY);
    }
    let bit = |item: &Value<'_>| {
        item.integer(0..=7).map(|priority| 1 << priority).map_err(|_| item.fault(MEND))
    };
    match value.items().iter().try_fold(0, |set, item| Ok(set | bit(item)?))? {
        0 => Err(value.fault(MEND)),
        set => Ok(set),
    }
}
