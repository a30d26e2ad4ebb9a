//! What the ingress stage records about a frame's arrival.

/// Later stages only read this.
#[repr(C)]
pub struct Ingress {
    /// The length on arrival, which is what counters and meters go by.
    pub len: u32,
    /// The time of arrival on the coarse monotonic clock.
    pub coarse_time: u64,
    /// The length of a VLAN tag that the parsed packet has, and the hook keeps in metadata.
    pub hidden_len: u32,
    /// The ingress port's index in `PORTS`.
    pub slot: u32,
    /// Whether the port's settings and the guard let the frame in.
    pub admitted: bool,
    pub recipient: Recipient,
    /// Whether it is PTP, which may be behind an HSR tag or an R-TAG.
    pub is_ptp: bool,
    /// The VLAN priority that it arrived with.
    pub priority: u8,
    /// Whether it takes the real-time queue of a shaped port.
    pub is_real_time: bool,
}

/// The time stamp that a frame carries in a trailer between two Tidegate switches.
#[repr(C)]
pub struct Trailer {
    /// The time in the stamp, or zero.
    pub time: u64,
    /// How many bytes at the end of the hook's frame are the stamp.
    pub len: u32,
}

/// Who gets a frame.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recipient {
    Tables,
    /// The host gets the frame as it arrived, whatever the guard and the tables do with it.
    TablesAndHost,
    Host,
    /// A loop probe, which the agent takes from a packet socket.
    Agent,
    /// A BFD echo, which the ingress stage deals with itself.
    Liveness,
}

impl Recipient {
    #[inline(always)]
    pub fn includes_tables(self) -> bool {
        matches!(self, Self::Tables | Self::TablesAndHost)
    }
}

/// A probe that circles in a foreign loop comes back at the link's full rate. This keeps it from
/// occupying the agent, and from crowding out the probes of other ports.
#[repr(C)]
pub struct ProbeLimit {
    /// By the low bits of a port's slot: a reading of the coarse clock, and the probes since.
    counts: [(u64, u64); Self::PLACES],
}

impl ProbeLimit {
    const PLACES: usize = 32;
    const PER_CLOCK_TICK: u64 = 32;

    #[inline(always)]
    pub fn admits(&mut self, slot: u32, coarse_time: u64) -> bool {
        let (since, count) = &mut self.counts[slot as usize % Self::PLACES];
        *count = if *since == coarse_time { *count + 1 } else { 1 };
        *since = coarse_time;
        *count <= Self::PER_CLOCK_TICK
    }
}
