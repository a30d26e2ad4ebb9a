//! `tidegate audit`.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};
use testbed::{Lab, command, path_or_skip, pcap, run};

use super::{TestClock, audit, stream};
use crate::{commands::failure, rig::*};

on_both_hooks!(the_kernel_agrees_with_audit_on_a_replay);

const SV: &str = "match.vlan_pcp = 'any'; sent = { from = 'sv', rate = 4000 }; hard = '33ms'";
const PROFINET: &str =
    "match = { frame_id = 0xbbf0, vlan_pcp = 'any' }; sent.from = 'profinet'; silence = '100ms'";

pub fn sample(name: &str) -> Option<PathBuf> {
    Some(path_or_skip("TIDEGATE_SAMPLES")?.join("captures").join(name))
}

fn counts(stream: &Value) -> Value {
    json!(
        ["passed", "early", "hard", "idle", "untimed", "missing", "silence"]
            .map(|key| &stream[key])
    )
}

#[test]
fn sampled_values_give_the_known_answers() {
    let Some(capture) = sample("sv_abb_epm.pcapng") else { return };
    let lab = Lab::enter();
    let found = &audit(&lab, &stream("mu", SV), &capture, "")["streams"][0];
    assert_eq!(counts(found), json!([12_763, 0, 14, 0, 0, 0, 0]));
    let tenths_of_ms = |key: &str| (found["histogram"][key].as_f64().unwrap() / 1e5).round();
    assert_eq!(["min_ns", "max_ns"].map(tenths_of_ms), [319.0, 347.0]);

    let found = &audit(&lab, &stream("mu", &SV.replace("33ms", "3ms")), &capture, "")["streams"][0];
    assert!(found["clock_trouble"].as_str().unwrap().contains("add 31.9"), "{found}");
}

#[test]
fn profinet_gives_the_known_answers() {
    let Some(capture) = sample("profinet_plc4x.pcapng") else { return };
    let lab = Lab::enter();
    for step in ["", "; sent.step = 1024"] {
        let found = audit(&lab, &stream("io", &format!("{PROFINET}{step}")), &capture, "");
        assert_eq!(counts(&found["streams"][0]).as_array().unwrap()[..6], [0, 0, 0, 0, 218, 0]);
    }
    let half_step =
        audit(&lab, &stream("io", &format!("{PROFINET}; sent.step = 512")), &capture, "");
    assert_eq!(half_step["streams"][0]["missing"], 217);
}

#[test]
fn ptp_is_never_judged() {
    let Some(capture) = sample("ptp_ethernet.pcap") else { return };
    let config = stream("all", "match.vlan_pcp = 'any'; sent.from = 'payload'; hard = '1ns'");
    let found = audit(&Lab::enter(), &config, &capture, "");
    assert!(found["ptp"] == found["frames"] && found["frames"] != 0, "{found}");
}

fn the_kernel_agrees_with_audit_on_a_replay(hook: &str) {
    for (name, keys) in [("sv_abb_epm.pcapng", SV), ("profinet_plc4x.pcapng", PROFINET)] {
        let Some(capture) = sample(name) else { return };
        // Some frames are left out, and the tags keep the others on XDP.
        let frames = (1..)
            .zip(pcap::read(&capture))
            .filter(|(number, (_, frame))| number % 97 != 0 && frame.len() <= 1514);
        let frames: Vec<_> = frames
            .map(|(_, (time, frame))| {
                (time, [&frame[..12], &[0x81, 0, 0x80, 0], &frame[12..]].concat())
            })
            .filter(|(_, frame)| frame.len() <= 1518)
            .collect();
        let config = stream("real", &keys.replace("; silence = '100ms'", ""));
        let rig = frozen(hook, &config);
        let (mut clock, marker, mut forwarded) =
            (TestClock::of(&rig.switch), elastic(1).bytes(), 0);
        for (time, frame) in &frames {
            clock.set(*time);
            rig.wires[0].send(frame);
            rig.wires[0].send(&marker);
            forwarded += std::iter::repeat_with(|| rig.wires[1].receive())
                .take_while(|frame| *frame != marker)
                .count();
        }

        let replayed = rig.lab.dir().join("replayed.pcap");
        pcap::write(&replayed, frames.iter().cloned());
        let expected = audit(&rig.lab, &config, &replayed, "--tai-offset 0s")["streams"][0].take();
        assert_eq!(rig.switch.stream("real"), expected);
        assert_eq!(json!(frames.len() - forwarded), expected["hard"]);
        assert_ne!(expected["missing"], 0);
    }
}

#[test]
fn a_cut_or_foreign_capture_gives_its_cause_and_the_results_so_far() {
    let lab = Lab::enter();
    let (config, capture) = (lab.file("a.toml", ARM), lab.dir().join("a.pcap"));
    pcap::write(&capture, (0..3).map(|number| (NOW, arm_frame(NOW, number).bytes())));
    let whole = fs::read(&capture).unwrap();
    let audit = |bytes: &[u8]| {
        let mut audit = command(TIDEGATE);
        audit
            .args(["audit", "--json", "--tai-offset", "0s", "--config"])
            .arg(&config)
            .arg(lab.file("b.pcap", bytes));
        audit
    };
    let output = audit(&whole[..whole.len() - 1]).output().unwrap();
    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &found["streams"][0]["passed"]), (Some(1), &2.into()));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cut off after frame 2"));

    let cooked = [&whole[..20], &[113], &whole[21..]].concat();
    for (bytes, cause) in [
        (&cooked[..], "not on `any`"),
        (b"", "empty"),
        (ARM.as_bytes(), "no pcap or pcapng"),
        (&[0x1f, 0x8b, 8], "compressed"),
    ] {
        let line = failure(&mut audit(bytes));
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn the_chart_is_well_formed_whatever_a_stream_is_called() {
    let lab = Lab::enter();
    let (capture, chart) = (lab.dir().join("a.pcap"), lab.dir().join("a.svg"));
    pcap::write(
        &capture,
        (0..200).map(|number| (NOW + u64::from(number) * SECOND, arm_frame(NOW, number).bytes())),
    );
    audit(
        &lab,
        &ARM.replace("\"arm\"", "'<b>&\"'"),
        &capture,
        &format!("--svg {}", chart.display()),
    );
    let script = lab.file(
        "texts.py",
        "import sys, xml.etree.ElementTree as t\nprint(*t.parse(sys.argv[1]).getroot().itertext())",
    );
    let texts = run(&format!("python3 {} {}", script.display(), chart.display()));
    assert!(["<b>&\"", "hard 100s", "idle 50s"].iter().all(|text| texts.contains(text)), "{texts}");
}
