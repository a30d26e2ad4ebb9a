//! Putting the frames of several interfaces in order of time.
//!
//! dumpcap writes each interface's frames in batches. Read as they stand, the copy that fills a gap
//! would come too many frames later to count.

use std::{collections::BTreeMap, rc::Rc};

use super::blocks::{Interface, Record};

/// How many bytes are held back: over a second of eight streams of sampled values on two LANs.
const CAPACITY: usize = 16 << 20;
/// What holding a frame takes besides its bytes.
const OVERHEAD: usize = 128;

struct Held {
    interface: Rc<Interface>,
    bytes: Box<[u8]>,
    len: usize,
    fcs_len: usize,
}

/// A reordering buffer of fixed size, since a capture from a pipe cannot be sorted as a whole.
#[derive(Default)]
pub struct Merge {
    /// By time and number.
    frames: BTreeMap<(u64, u64), Held>,
    size: usize,
}

impl Merge {
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.size > CAPACITY
    }

    pub fn push(&mut self, record: Record<'_>) {
        let Record { number, interface, time, bytes, len, fcs_len, .. } = record;
        self.size += bytes.len() + OVERHEAD;
        let held = Held { interface: interface.clone(), bytes: bytes.into(), len, fcs_len };
        self.frames.insert((time, number), held);
    }

    /// Gives `visit` the earliest frame, unless there is none.
    pub fn pop<T>(&mut self, visit: impl FnOnce(Record<'_>) -> T) -> Option<T> {
        let ((time, number), Held { interface, bytes, len, fcs_len }) = self.frames.pop_first()?;
        self.size -= bytes.len() + OVERHEAD;
        let interface = &interface;
        let bytes = &*bytes;
        Some(visit(Record {
            number,
            interface,
            is_one_of_several: true,
            time,
            bytes,
            len,
            fcs_len,
        }))
    }
}
