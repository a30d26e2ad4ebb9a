//! Wireshark's reading of our trailers, tags and supervision frames.

use testbed::{Lab, Wire, frame::mac, pcap, redundancy::Format, run, wait_until};

use super::{rig::*, *};

/// The values of `fields` in each frame. Wireshark must find none of them malformed.
#[track_caller]
pub fn dissect(lab: &Lab, frames: &[Vec<u8>], fields: &[&str]) -> Vec<Vec<String>> {
    let capture = lab.dir().join("wire.pcap");
    pcap::write(&capture, (0..).zip(frames.iter().cloned()));
    let output = run(&format!(
        "tshark -n -r {} --enable-protocol prp -o tcp.check_checksum:true -o udp.check_checksum:true \
         --disable-protocol http -T fields -e _ws.malformed -e {}",
        capture.display(),
        fields.join(" -e ")
    ));
    let row = |line: &str| {
        let values = line.strip_prefix('\t').unwrap_or_else(|| panic!("{line}"));
        values.split('\t').map(str::to_owned).collect()
    };
    let rows: Vec<_> = output.lines().map(row).collect();
    assert_eq!(rows.len(), frames.len());
    rows
}

/// What leaves by each path for [`kinds_of_frame`].
fn copies(rig: &TwoPaths) -> [Vec<Vec<u8>>; 2] {
    testbed::on_one_cpu(|| kinds_of_frame().iter().for_each(|frame| rig.host.send(&frame.bytes())));
    rig.paths.each_ref().map(|path| kinds_of_frame().iter().map(|_| path.receive()).collect())
}

#[test]
fn tshark_reads_trailers_and_supervision_frames() {
    let rig = TwoPaths::prp("tc", "");
    let tap = Wire::open("h3");
    let mut frames = copies(&rig).concat();
    let count = frames.len();
    wait_until("supervision for the host", || {
        frames.extend(
            tap.drain().into_iter().filter(|it| is_supervision(it) && it[20..26] == mac(1)),
        );
        frames.len() > count
    });
    let fields = [
        "prp.trailer.prp_sequence_nr",
        "prp.trailer.prp_lan",
        "_ws.expert.message",
        "hsr_prp_supervision.source_mac_address",
        "hsr_prp_supervision.red_box_mac_address",
    ];
    for (index, (row, frame)) in dissect(&rig.lab, &frames, &fields).iter().zip(&frames).enumerate()
    {
        let lan = if index < count / 2 { "10" } else { "11" };
        let (node, red_box) = match index < count {
            true => Default::default(),
            false => (address_text(mac(1)), address_text(frame[6..12].try_into().unwrap())),
        };
        let sequence = Format::Prp.sequence(frame).to_string();
        assert_eq!([&row[0], &row[1], &row[3], &row[4]], [&sequence, lan, &node, &red_box]);
        // It remarks on TCP that has no handshake.
        assert!(
            row[2].is_empty() || row[2].contains("ACK") || row[2].contains("etransmission"),
            "{row:?}"
        );
    }
    // Only the full decode says whether the size is right.
    let capture = rig.lab.dir().join("wire.pcap");
    let details = run(&format!("tshark -n -r {} --enable-protocol prp -O prp", capture.display()));
    let is_right = |line: &&str| line.contains("LSDU size") && line.ends_with("[correct]");
    assert_eq!(details.lines().filter(is_right).count(), frames.len(), "{details}");
}

#[test]
fn tshark_reads_r_tags_and_what_follows_them() {
    let rig = TwoPaths::new(Format::Frer, "tc", &stream_of_all("frer = 'generate'"));
    let [copies, _] = copies(&rig);
    let rows = dissect(&rig.lab, &copies, &["ieee8021cb.seq", "ieee8021cb.etype"]);
    for ((row, copy), frame) in rows.iter().zip(&copies).zip(kinds_of_frame()) {
        let expected = [Format::Frer.sequence(copy), frame.eth_type()];
        assert_eq!(*row, expected.map(|value| format!("{value:#06x}")));
    }
}
