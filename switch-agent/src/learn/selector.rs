//! Writing the `match` of a sender.

use std::fmt;

use openflow::{Field, Oxm};
use switch_common::{
    FlowKey,
    guard::{MAX_NAME_LEN, SIMULATED, UNTAGGED, UdpIdentity},
    protocol::eth_type,
};

use crate::{
    config::selector::{IDENTITIES, NAMES, UDP_IDENTITIES},
    pipeline::pattern,
};

/// The fields that pick out one sender's frames. It is displayed as TOML.
#[derive(Default)]
pub struct Selector {
    /// What all its frames have. A UDP protocol's id stands in `metadata`.
    pub key: FlowKey,
    /// The [`priority_bit`](switch_common::guard::priority_bit)s of its frames.
    pub priorities: u32,
    pub has_destination: bool,
    pub has_source_port: bool,
    pub identity: Option<UdpIdentity>,
    /// Its svID or gocbRef.
    pub name: Option<String>,
    /// Whether the capture has frames like its own but for a VLAN tag, or for the simulation bit.
    pub is_also_tagged: bool,
    pub is_also_simulated: bool,
}

impl Selector {
    /// `None` if the name cannot be written in a configuration.
    pub fn name_as_text(name: &[u8]) -> Option<String> {
        let text = str::from_utf8(name).ok()?.trim_end_matches('\0');
        let is_fit =
            (1..=MAX_NAME_LEN).contains(&text.len()) && notation::text::printable(text) == text;
        is_fit.then(|| text.to_owned())
    }

    /// The flow that it is a part of.
    pub fn flow(&self) -> FlowKey {
        let metadata = if self.identity.is_some() { 0 } else { self.key.metadata };
        FlowKey { metadata, tunnel_id: 0, tp_src: 0, ..self.key }
    }

    /// Such a stream would take the frames of its neighbours, unless it stands after them.
    pub fn lacks_name(&self) -> bool {
        eth_type::is_iec61850(self.key.eth_type) && self.name.is_none()
    }

    fn addresses(&self) -> Vec<String> {
        let key = &self.key;
        let fields: &[Field] = match key.eth_type {
            eth_type::IPV4 => &[Field::Ipv4Src, Field::Ipv4Dst],
            eth_type::IPV6 => &[Field::Ipv6Src, Field::Ipv6Dst],
            _ if self.has_destination => &[Field::EthSrc, Field::EthDst],
            _ => &[Field::EthSrc],
        };
        let quoted = |&field: &Field| {
            Oxm::exact(field, pattern::read(*key, field)).to_string().replacen('=', " = \"", 1)
                + "\""
        };
        let mut keys: Vec<_> = fields.iter().map(quoted).collect();
        if self.has_source_port {
            keys.push(format!("udp_src = {}", key.tp_src));
        }
        keys.push(match eth_type::is_ip(key.eth_type) {
            true => format!("udp_dst = {}", key.tp_dst),
            false => format!("eth_type = {:#06x}", key.eth_type),
        });
        keys
    }

    fn identities(&self) -> impl Iterator<Item = String> {
        let FlowKey { eth_type, metadata: id, tunnel_id, .. } = self.key;
        let of_layer_2 = IDENTITIES.iter().find(|(_, _, types)| types.contains(&eth_type));
        let of_layer_2 = of_layer_2.map(|(key, bits, _)| match bits {
            64 => format!("{key} = \"{id:#018x}\""),
            _ => format!("{key} = {id:#06x}"),
        });
        let of_udp = UDP_IDENTITIES.iter().find(|(_, identity)| Some(*identity) == self.identity);
        let of_udp = of_udp.map(|(key, identity)| match identity.bits {
            16 => format!("{key} = {id}"),
            _ => format!("{key} = {id:#010x}"),
        });
        // Without control characters, a string of JSON is one of TOML.
        let name = NAMES.iter().find(|(_, kind)| *kind == eth_type).zip(self.name.as_deref());
        let name =
            name.map(|((key, _), name)| format!("{key} = {}", serde_json::Value::from(name)));
        let simulation =
            self.is_also_simulated.then(|| format!("simulation = {}", tunnel_id & SIMULATED != 0));
        [of_layer_2, of_udp, name, simulation].into_iter().flatten()
    }

    fn vlan(&self) -> String {
        let listed: Vec<_> =
            (0..8).filter(|priority| self.priorities >> priority & 1 != 0).collect();
        let vid = self.key.vlan_vid & 0xfff;
        match listed[..] {
            _ if self.priorities == UNTAGGED && self.is_also_tagged => {
                "vlan_pcp = \"untagged\"".into()
            }
            // A capture may have lost the tags.
            [] => "vlan_pcp = \"any\"".into(),
            [only] => format!("vlan_vid = {vid}, vlan_pcp = {only}"),
            _ => format!("vlan_vid = {vid}, vlan_pcp = {listed:?}"),
        }
    }
}

/// What goes between the braces.
impl fmt::Display for Selector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.addresses().into_iter().chain(self.identities()).chain([self.vlan()]);
        out.write_str(&keys.collect::<Vec<_>>().join(", "))
    }
}
