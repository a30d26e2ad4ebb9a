//! The packet context: the state of one frame on its way through the switch.
//!
//! Each stage has its own part, in a file of this module. The parts are plain data, and import no
//! stage.
//!
//! The context lives in per-CPU scratch space, the map `CONTEXTS`, for two reasons. It takes about
//! 9 KB, and the stack has 512 bytes. And the verifier does not track what a map holds, so the many
//! paths through a program soon look alike to it, and it prunes them.

mod counts;
mod edits;
mod guard;
mod ingress;
mod lookup;
mod output;
mod pipeline;
mod redundancy;
mod scratch;

use aya_ebpf::{btf_maps::PerCpuArray, macros::btf_map};
use switch_common::{
    maps::{Code, END, Settings},
    packet::Packet,
};

pub use self::{
    counts::{Counts, MAX_PENDING, NO_TABLE, PendingCount},
    edits::{Checksum, Edits, Stale},
    guard::{Finding, Guard, Subject},
    ingress::{Ingress, ProbeLimit, Recipient, Trailer},
    lookup::{Cache, Lookup},
    output::{Disposition, Output, Request},
    pipeline::{ActionSet, CallStack, Pipeline},
    redundancy::Redundancy,
    scratch::ScratchId,
};
use crate::{
    kernel::{coarse_ns, expose},
    maps::{self, BY_AGENT},
    ports::PortFinder,
};

#[btf_map]
static CONTEXTS: PerCpuArray<Context, BY_AGENT> = PerCpuArray::new();

/// Where a frame comes from, which decides what may be counted and sent.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// At TC.
    Live,
    /// At XDP, which may yet pass the frame to TC. Nothing is counted until it is sure not to.
    Tentative,
    /// A packet-out.
    Injected,
    /// Nothing is counted, learned or sent; each step is told to the agent.
    Trace,
}

/// All zeros, as the kernel creates it, is a valid value. It holds no `Option`: storing a `None`
/// copies an undefined register, which the verifier refuses.
///
/// The order keeps the fields that every frame touches on few cache lines.
#[repr(C)]
pub struct Context {
    /// The frame's headers and its flow key.
    pub packet: Packet,
    /// A copy, so that the frame sees one version throughout.
    pub settings: Settings,
    scratch_id: ScratchId,
    pub mode: Mode,

    pub ingress: Ingress,
    pub guard: Guard,
    pub stamp: Trailer,
    pub edits: Edits,
    pub pipeline: Pipeline,
    pub output: Output,
    pub redundancy: Redundancy,
    pub cache: Cache,
    pub lookup: Lookup,
    pub action_set: ActionSet,
    pub groups: CallStack,
    pub counts: Counts,

    // These two last from one frame to the next.
    pub ports: PortFinder,
    pub probe_limit: ProbeLimit,
}

impl Context {
    /// The context in a scratch space of this CPU.
    ///
    /// # Safety
    ///
    /// The running program has that scratch space to itself, and calls this once.
    #[inline(always)]
    pub unsafe fn claim(scratch_id: ScratchId) -> Option<&'static mut Self> {
        // SAFETY: the caller vouches that there is no other reference.
        let context = unsafe { Self::borrow(scratch_id.0) }?;
        context.scratch_id = scratch_id;
        context.cache.is_enabled = scratch_id.0 == ScratchId::WIRE.0;
        Some(context)
    }

    /// Runs `work` on a context for a frame from the wire, unless all are in use.
    ///
    /// # Safety
    ///
    /// It is called once in a run of a program, which has bottom halves disabled.
    #[inline(always)]
    pub unsafe fn with_free<T>(work: impl FnOnce(&mut Self) -> T) -> Option<T> {
        ScratchId::with_free(
            #[inline(always)]
            // SAFETY: the scratch space is this run's until the closure returns.
            |scratch_id| Some(work(unsafe { Self::claim(scratch_id) }?)),
        )?
    }

    /// The context that a subprogram's caller has lent to it.
    ///
    /// # Safety
    ///
    /// `scratch_id` comes from [`lend`](Self::lend). The lender does not use its reference while
    /// the result lives, and borrows it only once.
    #[inline(always)]
    pub unsafe fn borrow(scratch_id: u32) -> Option<&'static mut Self> {
        // SAFETY: the map is per CPU, a program stays on its CPU, and the caller vouches for this
        // run. The value began as zeros, which are valid, and only these programs have written it.
        CONTEXTS.get_ptr_mut(scratch_id).map(|context| unsafe { &mut *context })
    }

    /// Readies the context for a new frame, to begin at table 0.
    #[inline(always)]
    pub fn reset(&mut self, mode: Mode, in_port: u32) {
        self.mode = mode;
        self.ingress.coarse_time = coarse_ns();
        self.cache.generation = maps::generation();
        self.cache.is_recording = false;
        self.cache.retries = 0;
        self.packet.key.in_port = in_port;
        self.packet.key.metadata = 0;
        self.packet.key.tunnel_id = 0;
        self.edits.checksum =
            if mode == Mode::Live { Checksum::Unknown } else { Checksum::Finished };
        self.edits.stale_frame = Stale::Nothing;
        self.edits.padding = 0;
        self.stamp.time = 0;
        self.stamp.len = 0;
        self.output.release_at = 0;
        self.guard.has_given_age = false;
        self.guard.is_behind_tag = false;
        self.redundancy.functions = 0;
        self.ingress.is_real_time = false;
        self.pipeline.table = NO_TABLE as u8;
        self.pipeline.queue = 0;
        self.output.redirect = 0;
        self.action_set.written = 0;
        self.groups.table_depth = 0;
        self.groups.depth = 0;
        self.counts.len = 0;
        self.output.request = Request::None;
        self.pipeline.run_instead(Code::Goto, 0);
    }

    /// The index by which a subprogram can [`borrow`](Self::borrow) this context.
    #[inline(always)]
    pub fn lend(&mut self) -> u32 {
        expose(self);
        self.scratch_id.0
    }

    /// Begins with a list of ops, not with the tables.
    #[inline(always)]
    pub fn start_at(&mut self, program: u32) {
        self.ingress.is_ptp = false;
        self.ingress.priority = 0;
        self.pipeline.op.next = program;
        self.pipeline.op_is_due = false;
    }

    /// Drops the frame; in a bucket, only that bucket's copy.
    #[inline(always)]
    pub fn drop_frame(&mut self) {
        self.pipeline.op.next = END;
        if self.groups.depth == self.groups.table_depth {
            self.action_set.written = 0;
        }
    }

    /// Whether the current op is the last, so that it can have the frame itself and not a clone.
    #[inline(always)]
    pub fn is_at_tail(&mut self) -> bool {
        self.pipeline.op.next == END
            && (self.action_set.written == 0 || self.groups.depth != self.groups.table_depth)
            && self.groups.innermost().is_none_or(|call| call.is_tail && call.next_bucket == END)
    }
}
