//! The messages by which a controller sets and follows the BFD echoes of a switch's ports.

use super::{EXPERIMENTER_ID, LIVENESS_STATS, LIVENESS_STATUS, SET_LIVENESS, message, unknown};
use crate::{
    ErrorCode, Experimenter,
    wire::{Reader, Result, Wire},
};

record! {
    /// It holds until the next one for that port, whatever the switch's file says.
    pub struct SetLiveness {
        port: u32,
        /// The time between echoes, or [`OFF`](Self::OFF), or [`AS_CONFIGURED`](Self::AS_CONFIGURED).
        interval_us: u32,
    }
}

choice! {
    /// What a port's echoes have shown.
    pub enum LivenessState: u8, else BAD_EXP_TYPE {
        /// The port sends none.
        Off = 0,
        /// The neighbour has never answered, so the port goes by its carrier alone.
        Unanswered = 1,
        Up = 2,
        /// The neighbour has stopped answering, and the port is not live.
        Mute = 3,
    }
}

flags! {
    pub struct LivenessFlags: u8 {
        SET_BY_CONTROLLER = 1 << 0,
    }
}

record! {
    pub sized(4) struct PortLiveness {
        port: u32,
        state: LivenessState,
        flags: LivenessFlags => 6,
        /// The time between echoes that is in force, or zero.
        interval_us: u32,
        /// The one in the switch's file, or zero.
        configured_us: u32,
        sent: u64,
        missed: u64,
        /// How often the port has turned mute.
        failures: u64,
    }
}

impl SetLiveness {
    pub const OFF: u32 = 0;
    /// Leaves the port to the switch's file again.
    pub const AS_CONFIGURED: u32 = u32::MAX;

    pub fn to_experimenter(&self) -> Experimenter {
        encode(SET_LIVENESS, self)
    }

    pub fn from_experimenter(message: &Experimenter) -> Result<Self> {
        decode(SET_LIVENESS, message)
    }
}

impl PortLiveness {
    /// The body of the multipart request for one port, or for [`ANY`](crate::port::ANY).
    pub fn request(port: u32) -> Experimenter {
        encode(LIVENESS_STATS, &port)
    }

    /// The port that such a request asks about.
    pub fn requested_port(request: &Experimenter) -> Result<u32> {
        decode(LIVENESS_STATS, request)
    }

    /// The message that tells of a change.
    pub fn to_experimenter(&self) -> Experimenter {
        encode(LIVENESS_STATUS, self)
    }

    pub fn from_experimenter(message: &Experimenter) -> Result<Self> {
        decode(LIVENESS_STATUS, message)
    }
}

fn encode(exp_type: u32, body: &impl Wire) -> Experimenter {
    let mut data = Vec::new();
    body.emit(&mut data);
    message(exp_type, data)
}

/// Whatever follows the body is padding.
fn decode<T: Wire>(exp_type: u32, message: &Experimenter) -> Result<T> {
    if message.experimenter != EXPERIMENTER_ID || message.exp_type != exp_type {
        return Err(unknown(message));
    }
    Reader::new(&message.data, ErrorCode::BAD_LEN).read()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_messages_have_the_documented_layout() {
        let set = SetLiveness { port: 2, interval_us: 5000 }.to_experimenter();
        assert_eq!((set.exp_type, &set.data[..]), (7, &[0, 0, 0, 2, 0, 0, 0x13, 0x88][..]));
        let short = message(SET_LIVENESS, set.data.slice(..7));
        assert_eq!(SetLiveness::from_experimenter(&short), Err(ErrorCode::BAD_LEN));

        let port = PortLiveness {
            port: 2,
            state: LivenessState::Mute,
            flags: LivenessFlags::SET_BY_CONTROLLER,
            interval_us: 5000,
            configured_us: 0,
            sent: 9,
            missed: 4,
            failures: 1,
        };
        let expected = [
            [0, 48, 0, 0, 0, 0, 0, 2],
            [3, 1, 0, 0, 0, 0, 0, 0],
            [0, 0, 0x13, 0x88, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 0, 9],
            [0, 0, 0, 0, 0, 0, 0, 4],
            [0, 0, 0, 0, 0, 0, 0, 1],
        ];
        let status = port.to_experimenter();
        assert_eq!((status.exp_type, &status.data[..]), (9, expected.as_flattened()));
        assert_eq!(PortLiveness::from_experimenter(&status), Ok(port));
    }
}
