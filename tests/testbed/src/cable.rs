//! A link that can fail in both ways: by losing its carrier, and by passing nothing while it has one.

use crate::{Lab, Wire, frame_counts, run, wait_until};

/// Two veth pairs, joined in the middle as by a media converter.
///
/// The middle redirects frames with TC. A bridge with netfilter would cut the trailer off an IP packet.
pub struct Cable {
    middle: [String; 2],
}

impl Cable {
    /// Makes the interfaces at its two `ends`. They have the usual MTU, and the middle takes more.
    pub fn new(lab: &Lab, ends: [&str; 2]) -> Self {
        let cable = Self { middle: ends.map(|end| format!("{end}-mid")) };
        for (end, middle) in ends.into_iter().zip(&cable.middle) {
            lab.link(end, middle);
            run(&format!("ip link set {middle} mtu 1600"));
            run(&format!("tc qdisc add dev {middle} clsact"));
        }
        cable.set_muted(false);
        cable
    }

    /// Takes the carrier from both ends, or gives it back.
    pub fn set_cut(&self, is_cut: bool) {
        for middle in &self.middle {
            run(&format!("ip link set {middle} {}", if is_cut { "down" } else { "up" }));
        }
    }

    /// Has it drop all frames, or pass them again. Both ends keep their carrier.
    pub fn set_muted(&self, is_muted: bool) {
        let [one, other] = &self.middle;
        for (from, to) in [(one, other), (other, one)] {
            let redirect = format!("u32 match u32 0 0 action mirred egress redirect dev {to}");
            match is_muted {
                true => run(&format!("tc filter del dev {from} ingress")),
                false => run(&format!("tc filter add dev {from} ingress protocol all {redirect}")),
            };
        }
    }

    /// How many frames it has delivered to its second end.
    pub fn carried(&self) -> u64 {
        frame_counts(&self.middle[1]).sent
    }

    /// Waits until it carries the traffic from its first end. After a cut, the kernel and a switch
    /// each take a while to notice the carrier.
    #[track_caller]
    pub fn wait_until_working(&self) {
        let before = self.carried();
        // A few may be supervision frames.
        wait_until("the cable to carry frames", || self.carried() > before + 20);
    }

    /// A raw socket that hears what one end sends. It cannot be used after a cut.
    pub fn listen(&self, end: usize) -> Wire {
        Wire::open(&self.middle[end])
    }
}
