//! The streams' pulses, in memory that is shared with the programs.

use std::{
    os::fd::{AsFd, AsRawFd},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map};
use memmap2::{MmapOptions, MmapRaw};
use switch_common::maps::{Pulse, STREAM_IDS};

/// A [`Pulse`], field by field.
type Shared = [AtomicU64; 3];
const _: () = assert!(size_of::<Shared>() == size_of::<Pulse>());

#[derive(Clone)]
pub struct Pulses(Arc<MmapRaw>);

impl Pulses {
    pub(super) fn map(ebpf: &Ebpf) -> Result<Self> {
        let Some(Map::Array(array)) = ebpf.map("PULSES") else { bail!("PULSES is no array") };
        let mapping = MmapOptions::new()
            .len(size_of::<[Shared; STREAM_IDS]>())
            .map_raw(array.fd().as_fd().as_raw_fd());
        Ok(Self(Arc::new(mapping.context("cannot map the streams into memory")?)))
    }

    fn of(&self, id: u32) -> &Shared {
        // SAFETY: the mapping is that long, begins at a page, and lives as long as `self`. Its
        // words change only whole, which is all that atomics ask.
        let all = unsafe { &*self.0.as_ptr().cast::<[Shared; STREAM_IDS]>() };
        &all[id as usize % STREAM_IDS]
    }

    pub fn read(&self, id: u32) -> Pulse {
        let [deadline, news, held] = self.of(id).each_ref().map(|word| word.load(Relaxed));
        Pulse { deadline, news, held }
    }

    /// Tells the programs that one of the stream's frames no longer waits.
    pub fn release_one(&self, id: u32) {
        let [_, _, held] = self.of(id);
        held.fetch_sub(1, Relaxed);
    }
}
