//! What the kernel programs and the agent share: the map layouts, the frame parser, the frame
//! edits, the guard's verdict and the elimination of duplicates.
//!
//! All of it also compiles to eBPF, and that shapes the style: nothing can panic, loops have
//! constant bounds, and large values are changed in place, since the stack has 512 bytes.

#![no_std]
#![forbid(unsafe_code)]

pub mod control;
pub mod guard;
mod key;
pub mod maps;
pub mod packet;
pub mod protocol;
pub mod redundancy;

pub use key::{FlowKey, avalanche};
