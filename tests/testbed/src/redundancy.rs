//! What HSR, IEEE 802.1CB and PRP add to a frame, and Linux's own PRP.

use crate::{command, frame::Mac, run, skip};

/// Where PRP's supervision frames go.
pub const SUPERVISION_ADDRESS: Mac = [0x01, 0x15, 0x4e, 0, 1, 0];

/// A way to number the copies of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The trailer of IEC 62439-3.
    Prp,
    /// The R-TAG of IEEE 802.1CB.
    Frer,
}

impl Format {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Prp, Self::Frer];

    /// As in the manual.
    pub fn name(self) -> &'static str {
        match self {
            Self::Prp => "PRP",
            Self::Frer => "802.1CB",
        }
    }

    /// The copy for a path. Path 0 is LAN A, and path 1 is LAN B.
    pub fn copy(self, frame: &[u8], sequence: u16, path: usize) -> Vec<u8> {
        match self {
            Self::Prp => prp(frame, sequence, 0xa + path as u16),
            Self::Frer => r_tag(frame, sequence),
        }
    }

    /// The sequence number of a copy.
    pub fn sequence(self, copy: &[u8]) -> u16 {
        let at = match self {
            Self::Prp => copy.len() - 6,
            Self::Frer => after_all_tags(copy) + 4,
        };
        u16::from_be_bytes([copy[at], copy[at + 1]])
    }

    /// What is left of a copy of `frame` when its number is taken off. PRP's padding stays.
    pub fn delivered(self, frame: &[u8]) -> Vec<u8> {
        match self {
            Self::Prp => padded(frame),
            Self::Frer => frame.to_vec(),
        }
    }
}

/// HSR and PRP allow for one 802.1Q tag, in Linux and in Wireshark.
fn after_one_tag(frame: &[u8]) -> usize {
    if frame[12..14] == [0x81, 0] { 16 } else { 12 }
}

fn after_all_tags(frame: &[u8]) -> usize {
    let is_tag = |&at: &usize| matches!(frame[at..at + 2], [0x81, 0] | [0x88, 0xa8]);
    12 + 4 * (12..).step_by(4).take_while(is_tag).count()
}

fn insert(frame: &[u8], offset: usize, tag: [u16; 3]) -> Vec<u8> {
    let (before, after) = frame.split_at(offset);
    [before, tag.map(u16::to_be_bytes).as_flattened(), after].concat()
}

/// With the six bytes that are to be added.
fn lsdu_size(frame: &[u8]) -> u16 {
    (frame.len() - after_one_tag(frame) - 2 + 6) as u16 & 0xfff
}

fn padded(frame: &[u8]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    frame.resize(frame.len().max(48 + after_one_tag(&frame)), 0);
    frame
}

/// Adds an HSR tag.
pub fn hsr(frame: &[u8], sequence: u16) -> Vec<u8> {
    insert(frame, after_one_tag(frame), [0x892f, lsdu_size(frame), sequence])
}

/// Adds an R-TAG.
pub fn r_tag(frame: &[u8], sequence: u16) -> Vec<u8> {
    insert(frame, after_all_tags(frame), [0xf1c1, 0, sequence])
}

/// Pads the frame, and adds the trailer of `lan`, which is 0xa or 0xb.
pub fn prp(frame: &[u8], sequence: u16, lan: u16) -> Vec<u8> {
    let mut frame = padded(frame);
    let trailer = [sequence, lan << 12 | lsdu_size(&frame), 0x88fb];
    frame.extend(trailer.map(u16::to_be_bytes).as_flattened());
    frame
}

/// A supervision frame for `node`, before its padding and trailer.
pub fn supervision(source: Mac, count: u16, node: Mac, red_box: Option<Mac>) -> Vec<u8> {
    let header = [0x88fb, 1, count].map(u16::to_be_bytes);
    let red_box = red_box.map_or(Vec::new(), |address| [&[30, 6][..], &address].concat());
    [&SUPERVISION_ADDRESS[..], &source, header.as_flattened(), &[20, 6], &node, &red_box, &[0, 0]]
        .concat()
}

/// Makes Linux's PRP `device` over two interfaces of the calling thread's namespace.
pub fn add_linux_prp(device: &str, lans: [&str; 2]) {
    // Its own MTU is at most 1,494, but it has to take a frame of full size with a trailer.
    lans.into_iter().for_each(|name| _ = run(&format!("ip link set {name} mtu 1506 up")));
    let [a, b] = lans;
    let add = format!("link add {device} up type hsr slave1 {a} slave2 {b} proto 1");
    let added = command("ip").args(add.split(' ')).output().unwrap();
    let error = String::from_utf8_lossy(&added.stderr);
    if error.contains("Unknown device type") {
        skip("this kernel has no hsr driver");
    }
    assert!(added.status.success(), "{error}");
}
