//! The messages by which a controller makes ports trunks, on which stamps are sent and trusted.

use super::{EXPERIMENTER_ID, LIST_TRUNKS, SET_TRUNKS, message, unknown};
use crate::{ErrorCode, Experimenter, wire::Result};

/// Port numbers. A zero is padding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trunks(pub Vec<u32>);

impl Trunks {
    pub fn to_experimenter(&self) -> Experimenter {
        self.encode(SET_TRUNKS)
    }

    pub fn from_experimenter(message: &Experimenter) -> Result<Self> {
        Self::decode(SET_TRUNKS, message)
    }

    /// The body of the multipart reply, which has one part.
    pub fn to_reply(&self) -> Experimenter {
        self.encode(LIST_TRUNKS)
    }

    pub fn from_reply(reply: &Experimenter) -> Result<Self> {
        Self::decode(LIST_TRUNKS, reply)
    }

    fn encode(&self, exp_type: u32) -> Experimenter {
        message(exp_type, self.0.iter().flat_map(|port| port.to_be_bytes()).collect::<Vec<_>>())
    }

    fn decode(exp_type: u32, message: &Experimenter) -> Result<Self> {
        if message.experimenter != EXPERIMENTER_ID || message.exp_type != exp_type {
            return Err(unknown(message));
        }
        let (ports, []) = message.data.as_chunks() else { return Err(ErrorCode::BAD_LEN) };
        Ok(Self(
            ports.iter().map(|&port| u32::from_be_bytes(port)).filter(|&port| port != 0).collect(),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_body_is_a_list_of_ports() {
        let set = Trunks(vec![2, 256]).to_experimenter();
        assert_eq!((set.exp_type, &set.data[..]), (11, &[0, 0, 0, 2, 0, 0, 1, 0][..]));
        let read = |data: &[u8]| Trunks::from_experimenter(&message(SET_TRUNKS, data.to_vec()));
        assert_eq!(read(&[0, 0, 0, 2, 0, 0, 0, 0]), Ok(Trunks(vec![2])));
        assert_eq!(read(&[0, 0, 2]), Err(ErrorCode::BAD_LEN));
    }
}
