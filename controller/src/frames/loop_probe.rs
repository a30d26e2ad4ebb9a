//! The signed broadcast that finds loops through equipment that is not ours.
//!
//! LLDP cannot, because no bridge forwards it. The probe has the OUI Extended EtherType (IEEE 802,
//! 9.2.4), since some bridges keep LLDP's EtherType to themselves whatever the destination.

use ring::hmac;

use super::Ethernet;
use crate::{
    Time,
    address::{Dpid, Mac, Port, VlanTag},
};

const OUI_EXTENDED: u16 = 0x88b7;
/// Our OUI, and the protocol's number.
const PROTOCOL: [u8; 5] = [0x02, 0x54, 0x47, 0, 1];
pub const SIGNATURE_LEN: usize = 32;

/// What the sending port does with floods, in the words of the spanning tree protocol.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PortState {
    Forwarding,
    Listening,
    Blocked,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LoopProbe {
    /// Tells the networks of different controllers apart, and orders them.
    pub network: u64,
    /// Its number is 0 if the switch has sent the probe into the flood tree.
    pub from: Port,
    pub state: PortState,
    pub sent: Time,
}

/// It is the same for all instances of a cluster, and tells nothing of the `key`.
pub fn network_id(key: &hmac::Key) -> u64 {
    let digest = hmac::sign(key, b"network");
    digest.as_ref().first_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes))
}

impl LoopProbe {
    pub fn emit(&self, key: &hmac::Key, tag: VlanTag) -> Vec<u8> {
        // With the protocol among what is signed, a signature from LLDP is of no use here.
        let signed = [
            &PROTOCOL[..],
            &self.network.to_be_bytes(),
            &self.from.switch.0.to_be_bytes(),
            &self.from.number.to_be_bytes(),
            &(self.sent.as_nanos() as u64).to_be_bytes(),
            &[self.state as u8],
        ]
        .concat();
        let payload = [&signed, hmac::sign(key, &signed).as_ref()].concat();
        let probe = Ethernet::ours(Mac([0xff; 6]), OUI_EXTENDED, &payload);
        super::tagged(Ethernet { source: Mac::PROBER, ..probe }.emit(), tag)
    }

    /// The probe, its signature, and whether that was made with `key`.
    pub fn parse(frame: Ethernet, key: &hmac::Key) -> Option<(Self, [u8; SIGNATURE_LEN], bool)> {
        let rest =
            frame.payload.strip_prefix(&PROTOCOL).filter(|_| frame.eth_type == OUI_EXTENDED)?;
        let (network, rest) = rest.split_first_chunk()?;
        let (switch, rest) = rest.split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let (sent, rest) = rest.split_first_chunk()?;
        let (&state, rest) = rest.split_first()?;
        let signature = *rest.first_chunk()?;
        let states = [PortState::Forwarding, PortState::Listening, PortState::Blocked];
        let probe = Self {
            network: u64::from_be_bytes(*network),
            from: Dpid(u64::from_be_bytes(*switch)).port(u32::from_be_bytes(*number)),
            state: *states.get(usize::from(state))?,
            sent: Time::from_nanos(u64::from_be_bytes(*sent)),
        };
        let signed = &frame.payload[..frame.payload.len() - rest.len()];
        Some((probe, signature, hmac::verify(key, signed, &signature).is_ok()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_with_any_byte_changed_or_cut_off_does_not_pass_for_ours() {
        let key = super::super::lldp::key(b"secret");
        let from = Dpid(1).port(2);
        let probe = LoopProbe { network: 7, from, state: PortState::Listening, sent: Time::ZERO };
        let frame = probe.emit(&key, VlanTag::of(10));
        let signed = |frame: &[u8]| {
            let (probe, _, is_signed) = LoopProbe::parse(Ethernet::parse(frame)?, &key)?;
            is_signed.then_some(probe)
        };
        assert_eq!(signed(&frame), Some(probe));
        assert_eq!(Ethernet::parse(&frame).unwrap().tag(), VlanTag(Some(10)));
        for at in 16..frame.len() {
            let mut damaged = frame.clone();
            damaged[at] ^= 1;
            assert_eq!([signed(&damaged), signed(&frame[..at])], [None; 2]);
        }
    }
}
