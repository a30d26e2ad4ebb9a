//! The maps that are also mapped into the agent's memory, so that using them takes no system call.
//!
//! The programs write to this memory at any time, so a `&T` or `&mut T` into it would be unsound.
//! It is reached only as atomic words, and a structure is copied out word by word. Every other map
//! is read and written through the `bpf` system call, which copies.

use std::{
    os::fd::{AsFd, AsRawFd},
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map};
use memmap2::{MmapOptions, MmapRaw};
use switch_common::maps::{EchoSession, MAX_PORTS, STREAM_IDS, Watchdog};

#[derive(Clone)]
struct MappedWords(Arc<MmapRaw>);

impl MappedWords {
    fn map(ebpf: &Ebpf, name: &str, bytes: usize) -> Result<Self> {
        let Some(Map::Array(array)) = ebpf.map(name) else { bail!("{name} is no array") };
        let mapping = MmapOptions::new().len(bytes).map_raw(array.fd().as_fd().as_raw_fd());
        Ok(Self(Arc::new(mapping.with_context(|| format!("cannot map {name} into memory"))?)))
    }

    fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping has this length, is page-aligned, and lives as long as `self`. The
        // kernel writes its words with aligned 64-bit accesses, and `AtomicU64` allows a value to
        // change behind a shared reference. No other kind of reference into it is ever made.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}

#[derive(Clone)]
pub struct Watchdogs(MappedWords);

impl Watchdogs {
    pub(super) fn map(ebpf: &Ebpf) -> Result<Self> {
        MappedWords::map(ebpf, "WATCHDOGS", size_of::<[Watchdog; STREAM_IDS]>()).map(Self)
    }

    /// A [`Watchdog`], field by field.
    fn of(&self, id: u32) -> &[AtomicU64; size_of::<Watchdog>() / 8] {
        &self.0.all().as_chunks().0[id as usize % STREAM_IDS]
    }

    pub fn read(&self, id: u32) -> Watchdog {
        let [deadline, news, held] = self.of(id).each_ref().map(|word| word.load(Relaxed));
        Watchdog { deadline, news, held }
    }

    /// Gives a stream its deadline, unless a frame has done so.
    pub fn seed(&self, id: u32, deadline: u64) {
        let _ = self.of(id)[0].compare_exchange(0, deadline, Relaxed, Relaxed);
    }

    /// Tells the programs that one of the stream's frames no longer waits.
    pub fn release_one(&self, id: u32) {
        let [_, _, held] = self.of(id);
        held.fetch_sub(1, Relaxed);
    }
}

/// Where the programs note that a port's echo has returned.
#[derive(Clone)]
pub struct EchoSessions(MappedWords);

impl EchoSessions {
    pub(super) fn map(ebpf: &Ebpf) -> Result<Self> {
        MappedWords::map(ebpf, "ECHO_SESSIONS", size_of::<[EchoSession; MAX_PORTS]>()).map(Self)
    }

    /// An [`EchoSession`], field by field.
    fn of(&self, slot: u32) -> &[AtomicU64; size_of::<EchoSession>() / 8] {
        &self.0.all().as_chunks().0[slot as usize % MAX_PORTS]
    }

    pub fn write(&self, slot: u32, session: EchoSession) {
        let [discriminator, sent, returned] = self.of(slot);
        discriminator.store(session.discriminator, SeqCst);
        sent.store(session.sent, SeqCst);
        returned.store(session.returned, SeqCst);
    }

    /// Has the programs accept the echoes up to `sequence`.
    pub fn expect(&self, slot: u32, sequence: u64) {
        let [_, sent, _] = self.of(slot);
        sent.store(sequence, SeqCst);
    }

    pub fn returned(&self, slot: u32) -> u64 {
        let [_, _, returned] = self.of(slot);
        returned.load(SeqCst)
    }
}

/// What the programs' flow caches are valid for.
pub struct Generation(MappedWords);

impl Generation {
    pub fn map(ebpf: &Ebpf) -> Result<Self> {
        MappedWords::map(ebpf, "GENERATION", size_of::<u64>()).map(Self)
    }

    pub fn raise(&self) {
        self.0.all()[0].fetch_add(1, SeqCst);
    }
}
