//! What the edits come to is tested in the kernel, against a model. Here the frames are nonsense.

extern crate std;

use std::vec::Vec;

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

/// Bytes that often spell a known type, length or protocol, so that the parser gets far.
fn frames() -> impl Strategy<Value = Vec<u8>> {
    let starts: [&[u8]; 7] = [
        &[8, 0, 0x45],
        &[0x86, 0xdd, 0x60],
        &[8, 6, 0, 1, 8, 0, 6, 4],
        &[0x88, 0x47],
        &[0x88, 0xe7],
        &[0x81, 0, 0xe0, 1, 8, 0, 0x46],
        &[0, 99, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0, 0x45],
    ];
    let byte =
        prop_oneof![4 => select(&[0, 0, 0, 1, 6, 17, 43, 44, 58, 60, 132, 135]), 1 => any::<u8>()];
    (select(starts.to_vec()), vec(byte, 0..400))
        .prop_map(|(start, rest)| [&[2; 12], start, &rest].concat())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn what_lies_past_the_end_is_never_parsed(frame in frames(), cut in 0..150usize) {
        let short = &frame[..cut.min(frame.len())];
        let mut reused = Packet::from_frame(&frame);
        reused.receive(short.len());
        reused.parse();
        let fresh = Packet::from_frame(short);
        prop_assert_eq!(reused.key, fresh.key);
        prop_assert_eq!(reused.payload(), fresh.payload());
        prop_assert!(fresh.payload_end() <= short.len());
    }

    #[test]
    fn a_pop_undoes_a_push(frame in frames(), kind in 0..3) {
        let mut packet = Packet::from_frame(&frame);
        let old_type = packet.key.eth_type;
        match kind {
            0 => packet.push_vlan(0x8100),
            1 => packet.push_mpls(0x8847),
            _ => packet.push_pbb(0x88e7),
        }
        .unwrap();
        packet.parse();
        match kind {
            0 => packet.pop_vlan(),
            1 => packet.pop_mpls(old_type),
            _ => packet.pop_pbb(),
        }
        let held = frame.len().min(WINDOW);
        prop_assert_eq!(packet.frame_len(), frame.len());
        prop_assert_eq!(&packet.head::<WINDOW>(0)[..held], &frame[..held]);
    }
}
