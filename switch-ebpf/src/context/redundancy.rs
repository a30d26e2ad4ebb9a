//! The redundancy stage's state: which functions a frame goes through, and its sequence numbers.

use switch_common::redundancy::{
    Reception,
    frer::{Path, RecoverySettings},
    prp::NodeKey,
};

#[repr(C)]
pub struct Redundancy {
    /// The bits of its first stream's `Functions`, and `PRP`. The rest means nothing while it is zero.
    pub functions: u8,
    /// Whether it came with a PRP trailer, and whether that was marked for LAN B.
    pub has_trailer: bool,
    pub is_marked_lan_b: bool,
    /// Whether it is one of several copies, so that another may take its place.
    pub is_copy: bool,
    /// The number in its PRP trailer.
    pub prp_sequence: u16,
    /// The number for the R-TAG that it leaves with.
    pub generated: u16,
    /// The LAN that it came on: 0 for A, and 1 for B.
    pub lan: u32,
    /// The slot of the PRP port that it came to.
    pub prp_slot: u32,
    /// Its source address as it came, and the node that has sent it.
    pub source: NodeKey,
    pub node: NodeKey,
    pub reception: Reception,
    /// The OpenFlow number of the port at which an earlier copy has failed.
    pub failed_port: u32,
    pub path: Path,
    pub recovery: RecoverySettings,
}

impl Redundancy {
    /// The frame has come on an interface of a PRP port.
    pub const PRP: u8 = 1 << 7;

    #[inline(always)]
    pub fn has(&self, function: u8) -> bool {
        self.functions & function != 0
    }

    /// Whether it is a copy that the guard drops, so that its frame may yet pass.
    #[inline(always)]
    pub fn may_be_replaced(&self) -> bool {
        self.functions != 0 && self.is_copy && self.reception.is_dropped
    }
}
