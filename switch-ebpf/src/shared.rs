//! Access to map values that other CPUs, or the agent, use at the same time.
//!
//! A `&mut` promises the compiler that nobody else touches the value, which is false for counters,
//! meters and FDB entries. [`Shared`] keeps a raw pointer instead, and makes each access as the
//! kernel's `READ_ONCE`, `WRITE_ONCE` and `atomic64_add` do. Rust has no atomic addition or
//! exchange for this target, so those are written in assembly.

use core::{arch::asm, ptr};

use aya_ebpf::{
    btf_maps::RingBuf,
    helpers::{bpf_ringbuf_output, bpf_spin_lock, bpf_spin_unlock},
};
use bytemuck::Pod;
use switch_common::{
    guard::{Policer, StreamState},
    redundancy::{frer::Recovery, prp::Node},
};

use crate::kernel::is_preemptible;

/// A map's value, or a field of one. It is `Pod`, so even a torn copy is a valid value.
#[derive(Clone, Copy)]
pub struct Shared<T: Pod>(*mut T);

/// The [`Shared`] for a field of a shared value, as in `project!(counts.rx.bytes)`.
macro_rules! project {
    ($shared:ident $(.$field:ident)+ $([$index:ident])?) => {{
        let value = $crate::shared::Shared::as_ptr($shared);
        // SAFETY: a field lies within its value, and is valid for as long.
        unsafe { $crate::shared::Shared::new(&raw mut (*value)$(.$field)+$([$index])?) }
    }};
}
pub(crate) use project;

impl<T: Pod> Shared<T> {
    /// # Safety
    ///
    /// `value` points into a map's value that this run of the program has looked up, and nothing
    /// makes a reference to it except under the lock that guards it.
    #[inline(always)]
    pub unsafe fn new(value: *mut T) -> Self {
        Self(value)
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut T {
        self.0
    }

    #[inline(always)]
    pub fn read(self) -> T {
        // SAFETY: the kernel keeps a map's value allocated and aligned while the program runs.
        unsafe { self.0.read_volatile() }
    }

    /// Of two writers at once, either may win.
    #[inline(always)]
    pub fn write(self, value: T) {
        // SAFETY: as in `read`.
        unsafe { self.0.write_volatile(value) }
    }

    /// As [`write`](Self::write), for a value that is too large to pass through the stack.
    #[inline(always)]
    pub fn copy_from(self, value: &T) {
        // SAFETY: as in `read`. The two cannot overlap, since no reference points to the target.
        unsafe { self.0.copy_from_nonoverlapping(value, 1) }
    }

    /// Copies the value to `ring`, and tells whether that had room.
    #[inline(always)]
    pub fn copy_to_ring<const N: usize>(self, ring: &RingBuf<T, N>) -> bool {
        let ring = ptr::from_ref(ring).cast_mut().cast();
        // SAFETY: a map's address is its handle, and the helper only reads the value's own bytes.
        unsafe { bpf_ringbuf_output(ring, self.0.cast(), size_of::<T>() as u64, 0) >= 0 }
    }
}

impl Shared<u64> {
    /// Adds to a value that other CPUs add to as well.
    #[inline(always)]
    pub fn atomic_add(self, amount: u64) {
        // SAFETY: as in `read`.
        unsafe {
            asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) self.0, in(reg) amount, options(nostack))
        };
    }

    /// The same, and returns what was there.
    #[inline(always)]
    pub fn fetch_add(self, mut amount: u64) -> u64 {
        // SAFETY: as in `read`.
        unsafe {
            asm!(
                "{1} = atomic_fetch_add((u64 *)({0} + 0), {1})",
                in(reg) self.0,
                inout(reg) amount,
                options(nostack),
            )
        };
        amount
    }

    /// Adds to a per-CPU counter, for a frame from the wire. Only with `PREEMPT_RT` can another
    /// frame come between the read and the write.
    #[inline(always)]
    pub fn add_on_cpu(self, amount: u64) {
        if is_preemptible() {
            self.atomic_add(amount)
        } else {
            self.write(self.read().wrapping_add(amount))
        }
    }

    /// Stores `value` and returns what was there, in one step.
    #[inline(always)]
    pub fn exchange(self, mut value: u64) -> u64 {
        // SAFETY: as in `read`.
        unsafe {
            asm!("{1} = xchg_64({0} + 0, {1})", in(reg) self.0, inout(reg) value, options(nostack))
        };
        value
    }
}

/// A map's value that begins with a spin lock.
pub trait Locked: Pod {}

macro_rules! locked {
    ($($value:ty),*) => {$(
        const _: () = assert!(core::mem::offset_of!($value, lock) == 0);
        impl Locked for $value {}
    )*};
}
locked!(StreamState, Policer, Recovery, Node);

impl<T: Locked> Shared<T> {
    /// Changes the value under its spin lock. `change` has to be inlined, since the verifier allows
    /// no call there.
    ///
    /// # Safety
    ///
    /// `change` reaches the value only through its argument.
    #[inline(always)]
    pub unsafe fn locked<R>(self, change: impl FnOnce(&mut T) -> R) -> R {
        let lock = self.0.cast();
        // SAFETY: the lock lies in a map's value, as the verifier checks.
        unsafe { bpf_spin_lock(lock) };
        // SAFETY: every program takes the lock before it refers to the value. Single fields that
        // are written without it are those that `change` leaves alone.
        let result = change(unsafe { &mut *self.0 });
        // SAFETY: it was taken above.
        unsafe { bpf_spin_unlock(lock) };
        result
    }
}
