//! LLDP (IEEE 802.1AB), signed so that a host cannot make up a link.
//!
//! A probe has the three mandatory TLVs (8.2), so that other tools can read it. We read only our own
//! organisationally specific TLV (8.6): an HMAC, and then the datapath id, the port, the send time
//! and the domain that it covers.

use ring::hmac;

use super::{Ethernet, LLDP};
use crate::{
    Time,
    address::{Dpid, Mac, Name, Port},
};

/// No bridge forwards this address, so a probe crosses one link only (7.1).
const NEAREST_BRIDGE: Mac = Mac([0x01, 0x80, 0xc2, 0, 0, 0x0e]);
const CHASSIS_ID: u16 = 1;
const PORT_ID: u16 = 2;
const TIME_TO_LIVE: u16 = 3;
const ORGANISATION: u16 = 127;
/// The subtype of a chassis id (8.5.2) and of a port id (8.5.3) that is free text.
const LOCALLY_ASSIGNED: u8 = 7;
/// Our OUI, and the subtype.
const OURS: [u8; 4] = [0x02, 0x54, 0x47, 1];
const SIGNATURE_LEN: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub from: Port,
    /// When it should have left the switch. The receiver takes the link's delay from it.
    pub sent: Time,
    /// The sender's, by which a port is known to be a border.
    pub domain: Option<Name>,
}

pub fn key(secret: &[u8]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret)
}

impl Probe {
    pub fn emit(&self, key: &hmac::Key) -> Vec<u8> {
        let domain = self.domain.as_ref().map_or("", Name::as_str).as_bytes();
        let sent = self.sent.as_nanos() as u64;
        let signed = [
            &self.from.switch.0.to_be_bytes(),
            &self.from.number.to_be_bytes()[..],
            &sent.to_be_bytes(),
            domain,
        ]
        .concat();
        let named = |text: String| [&[LOCALLY_ASSIGNED], text.as_bytes()].concat();
        let tlvs = [
            (CHASSIS_ID, named(format!("dpid:{}", self.from.switch))),
            (PORT_ID, named(self.from.number.to_string())),
            (TIME_TO_LIVE, vec![0, 120]),
            (ORGANISATION, [&OURS, hmac::sign(key, &signed).as_ref(), &signed].concat()),
            (0, Vec::new()),
        ];
        // A TLV begins with 7 bits of type and 9 of length (8.4).
        let payload = tlvs.map(|(kind, value)| {
            [&(kind << 9 | value.len() as u16).to_be_bytes(), &value[..]].concat()
        });
        Ethernet::ours(NEAREST_BRIDGE, LLDP, &payload.concat()).emit()
    }

    /// The probe, and whether it is signed with `key`.
    pub fn parse(mut tlvs: &[u8], key: &hmac::Key) -> Option<(Self, bool)> {
        let value = loop {
            let (head, rest) = tlvs.split_first_chunk()?;
            let head = u16::from_be_bytes(*head);
            let value;
            (value, tlvs) = rest.split_at_checked((head & 0x1ff).into())?;
            if let Some(ours) = value.strip_prefix(&OURS).filter(|_| head >> 9 == ORGANISATION) {
                break ours;
            }
        };
        let (signature, signed) = value.split_at_checked(SIGNATURE_LEN)?;
        let (switch, rest) = signed.split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let (sent, domain) = rest.split_first_chunk()?;
        let probe = Self {
            from: Dpid(u64::from_be_bytes(*switch)).port(u32::from_be_bytes(*number)),
            sent: Time::from_nanos(u64::from_be_bytes(*sent)),
            domain: str::from_utf8(domain).ok()?.parse().ok(),
        };
        Some((probe, hmac::verify(key, signed, signature).is_ok()))
    }
}
