//! What the pipeline asks of the output stage, and how the frame leaves.

use switch_common::maps::Punt;

#[repr(C)]
pub struct Output {
    /// When the frame may leave, on the monotonic clock; zero if it is not to wait.
    pub release_at: u64,
    pub request: Request,
    /// The egress port's OpenFlow number.
    pub port: u32,
    /// The egress port's index in `PORTS`.
    pub slot: u32,
    /// The interface that the frame itself goes to, or zero.
    pub redirect: u32,
    /// Whether the frame goes to that port by way of the agent, to wait for its release.
    pub is_held: bool,
    /// Whether nothing needs the frame after this output.
    pub is_last: bool,
    /// The PRP trailer that its copies get, and its offset; that is zero if they get none.
    pub prp_sequence: u16,
    pub prp_lsdu_len: u16,
    pub prp_trailer_at: u32,
    pub punt: Punt,
    /// How many packet-ins `punt` stands for; none, once a meter has dropped it.
    pub punted_frames: u32,
}

impl Output {
    /// Asks for the frame to be sent to the port with this OpenFlow number.
    #[inline(always)]
    pub fn request_port(&mut self, port: u32) {
        self.request = Request::Output;
        self.port = port;
    }
}

/// What the output stage has to do next for the pipeline, which cannot reach the frame itself.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    None,
    /// Send the frame to [`Output::port`].
    Output,
    Flood,
    /// Send the frame to the controllers, as [`Output::punt`] describes it.
    Punt,
    /// Find out whether the transport checksum is offloaded.
    ProbeChecksum,
    /// The frame is done with.
    Finish,
    /// Give the frame to TC as it arrived.
    HandOver,
}

/// How a frame leaves the program.
#[derive(Clone, Copy)]
pub enum Disposition {
    /// Any copies are sent, and the frame itself is not needed.
    Consumed,
    /// The frame itself goes out of this interface.
    Redirect(u32),
    NeedsTc,
}
