//! The least that a program can do to join two ports: the benchmarks' yardstick.

#![no_std]
#![no_main]

use aya_ebpf::{Global, helpers::bpf_redirect, macros::classifier, programs::TcContext};

/// The exclusive or of the two interfaces' indexes, which turns each into the other.
#[unsafe(no_mangle)]
static BOTH: Global<u32> = Global::new(0);

#[classifier]
fn bare_redirect(ctx: TcContext) -> i32 {
    // SAFETY: the context is the program's, and the helper takes only integers.
    unsafe { bpf_redirect((*ctx.skb.skb).ifindex ^ BOTH.load(), 0) as i32 }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
