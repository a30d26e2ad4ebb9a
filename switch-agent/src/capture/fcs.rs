//! Frame check sequences, which some taps and mirrors keep without saying so.

use super::Captured;

const FCS_LEN: usize = 4;
/// If none of so many frames ends in one, the rest are spared the checksum.
const FRAMES_TO_TRY: u32 = 64;

/// Detects an FCS by computing the CRC-32 (IEEE 802.3, 3.2.9). Each capture point has its own.
#[derive(Default)]
pub struct FcsFinder {
    misses: u32,
    has_found: bool,
}

impl Captured<'_> {
    /// Leaves out the last `len` bytes that were on the wire.
    pub(super) fn shorten(&mut self, len: usize) {
        self.len = self.len.saturating_sub(len);
        self.bytes = &self.bytes[..self.len.min(self.bytes.len())];
    }
}

impl FcsFinder {
    /// Takes the check sequence off a frame that ends in its own.
    pub fn strip(&mut self, frame: &mut Captured<'_>) {
        if self.misses >= FRAMES_TO_TRY && !self.has_found || frame.is_truncated() {
            return;
        }
        match frame.bytes.split_last_chunk::<FCS_LEN>() {
            Some((rest, fcs)) if crc32fast::hash(rest).to_le_bytes() == *fcs => {
                self.has_found = true;
                frame.shorten(FCS_LEN);
            }
            _ => self.misses = self.misses.saturating_add(1),
        }
    }
}
