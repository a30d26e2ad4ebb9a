//! Configurations that cannot work.

use testbed::{Lab, command, run};

use super::{rig::PAIR, stream_of_all};
use crate::{
    commands::{failure, run_command},
    rig::TIDEGATE,
};

#[test]
fn a_bad_configuration_is_refused_with_its_cause() {
    let lab = Lab::enter();
    let pair = |name: &str, ports: &str| format!("[[prp]]\nname = '{name}'\nports = [{ports}]\n");
    let recovery =
        |keys: &str| stream_of_all(&format!("frer = 'recover'\nrecovery = {{ {keys} }}"));
    for (config, words) in [
        (format!("{PAIR}{}", pair("other", "'s3', 's4'")), &["s3", "bus"][..]),
        (format!("{PAIR}{}", pair("bus", "'s4', 's5'")), &["bus"]),
        (format!("{PAIR}{}number = 9", pair("other", "'s4', 's5'")), &["9"]),
        (format!("{PAIR}[[port]]\nname = 's1'\nnumber = 9"), &["9"]),
        (format!("{PAIR}[[port]]\nname = 's2'\nnumber = 3"), &["s2", "number"]),
        (format!("{PAIR}[[port]]\nname = 's2'\nptp = 'host'"), &["s2", "s3", "ptp"]),
        (pair("bus", "'s2', 's2'"), &["s2"]),
        (pair("bus", "'s2'"), &["two"]),
        (pair("bus", "'s2', 's3', 's4'"), &["two"]),
        (pair("", "'s2', 's3'"), &["name"]),
        (pair("bus", "'s2', 's3'") + "number = 0", &["0"]),
        (pair("bus", "'s2', 's3'") + "lan = 1", &["lan"]),
        (stream_of_all("frer = 'both'"), &["generate", "recover"]),
        (stream_of_all("frer = 'generate'\nrecovery.history = 8"), &["recovery", "recover"]),
        (stream_of_all("recovery.history = 8"), &["recovery", "recover"]),
        (recovery("history = 0"), &["history"]),
        (recovery("history = 40000"), &["history"]),
        (recovery("paths = 0"), &["paths"]),
        (recovery("reset = '0s'"), &["reset"]),
        (recovery("tagless = 'keep'"), &["drop", "pass"]),
    ] {
        let line = failure(command(TIDEGATE).arg("check").arg(lab.file("wrong.toml", &config)));
        let cause = line.split_once("wrong.toml").map_or(&*line, |(_, cause)| cause);
        assert!(words.iter().all(|word| cause.contains(word)), "{config}\n{line}");
    }
}

#[test]
fn a_red_box_that_cannot_start_changes_nothing() {
    let lab = Lab::enter();
    let _wires = [1, 2].map(|number| lab.wire(number));
    let config = lab.file("bus.toml", PAIR);
    let refusal = |ports: &str| {
        let before = run("ip -d link show");
        let line =
            failure(&mut run_command(&lab, "", &format!("--config {} {ports}", config.display())));
        assert_eq!(run("ip -d link show"), before);
        line
    };
    let line = refusal("s1");
    assert!(line.contains("s3"), "{line}");
    let _wire = lab.wire(3);
    let line = refusal("s1=9");
    assert!(line.contains("s1") && line.contains("bus") && line.contains('9'), "{line}");
    let line = refusal("s1 s2=5");
    assert!(line.contains("s2") && line.contains("bus"), "{line}");
}
