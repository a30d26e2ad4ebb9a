//! How far a frame's three forms have drifted apart.
//!
//! An action edits the context's copy of the headers. The flow key and the hook's frame are brought
//! up to date only when something reads them, so a run of edits costs one parse and one write.

#[repr(C)]
pub struct Edits {
    pub checksum: Checksum,
    /// Whether the packet has edits that its key lacks.
    pub stale_key: bool,
    /// How much of the hook's frame lacks the packet's edits.
    pub stale_frame: Stale,
    /// Whether the hook's frame has been given the R-TAG that its stream generates.
    pub has_r_tag: bool,
    /// How many zeros were appended to the hook's frame.
    pub padding: u32,
}

/// Whether the NIC is yet to finish the frame's transport checksum.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Unknown,
    Finished,
    Offloaded,
}

/// The part of a frame that is out of date. Each includes those before it.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stale {
    Nothing,
    Tag,
    Addresses,
    Everything,
}
