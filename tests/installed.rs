//! Tidegate as users install it. `cargo xtask install-test` provides the two installations.

use std::{fs, path::Path};

use testbed::{Lab, Switch, command, path_or_skip, run, tai_ns};

use crate::rig::*;

/// Runs the example configuration, as the unit would, and then upgrades to the binary under test.
fn forwards_and_guards(lab: &Lab, binary: &Path, example: &Path) {
    let wires = [1, 2].map(|number| {
        lab.link(&format!("eth{number}"), &format!("h{number}"));
        testbed::Wire::open(&format!("h{number}"))
    });
    let unit = fs::read_to_string(source("contrib/tidegate.service")).unwrap();
    let capabilities = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let allowed = capabilities.unwrap().to_lowercase().replace("cap_", ",+").replace(' ', "");
    // No test may depend on being quick.
    let config = fs::read_to_string(example).unwrap().replace("ms\"", "0s\"");
    let arguments = format!("--config {}", lab.file("switch.toml", config).display());
    for (round, binary) in (1..).zip([binary, TIDEGATE.as_ref()]) {
        let mut agent = command("setpriv");
        agent.arg(format!("--bounding-set=-all{allowed}")).arg(binary).current_dir("/");
        let mut switch = Switch::start_by(agent, lab, binary, "sw0", &arguments);
        let timely = arm_frame(tai_ns(), 1).bytes();
        wires[0].send(&late_frame(0).bytes());
        wires[0].send(&timely);
        wires[1].expect(&timely);
        assert_eq!(switch.verdicts("arm"), [round, 0, round, 0, 0]);
        switch.process.signal(nix::sys::signal::SIGUSR2);
        assert!(switch.process.wait().success());
    }
}

#[test]
fn the_package_has_all_its_parts_and_works() {
    let package = path_or_skip("TIDEGATE_DEB");
    let lab = Lab::enter();
    let root = lab.dir().join("root");
    run(&format!("dpkg-deb --extract {} {}", package.display(), root.display()));
    for (file, word) in [
        ("usr/share/bash-completion/completions/tidegate", "doctor"),
        ("usr/share/zsh/vendor-completions/_tidegate", "doctor"),
        ("usr/share/fish/vendor_completions.d/tidegate.fish", "doctor"),
        ("usr/share/man/man1/tidegate.1.gz", "doctor"),
        ("usr/share/man/man1/tidegate-run.1.gz", "controller"),
        ("usr/share/man/man1/tidegate-controller.1.gz", "reload"),
        ("usr/share/man/man1/tidegate-controller-run.1.gz", "etcd"),
        ("usr/share/doc/tidegate/copyright", "Apache"),
        ("usr/share/doc/tidegate/docs/guard.md", "verdict"),
    ] {
        assert!(run(&format!("zcat -f {}", root.join(file).display())).contains(word), "{file}");
    }

    let links = lab.file("links.csv", "source,target,delay\na,b,1\nb,c,3\n");
    let plan =
        run(&format!("{}/usr/bin/tidegate-plan place {} -k 1", root.display(), links.display()));
    assert!(plan.contains("worst 3 ms; optimal"), "{plan}");
    for example in ["usr/share/doc/tidegate/contrib", "etc/tidegate"] {
        let root = root.display();
        let check =
            format!("{root}/usr/bin/tidegate-controller check {root}/{example}/controller.toml");
        assert!(run(&check).contains("It is valid"));
    }
    let binary = root.join("usr/bin/tidegate");
    for name in ["tidegate.service", "tidegate-controller.service"] {
        let unit = fs::read_to_string(root.join("lib/systemd/system").join(name)).unwrap();
        let unit = lab.file(name, unit.replace("/usr/bin/tidegate", binary.to_str().unwrap()));
        let verdict =
            command("systemd-analyze").args(["verify", "--man=no"]).arg(unit).output().unwrap();
        assert!(
            verdict.status.success()
                && !String::from_utf8_lossy(&verdict.stderr).contains("tidegate"),
            "{verdict:?}"
        );
    }
    forwards_and_guards(&lab, &binary, &root.join("etc/tidegate/switch.toml"));
}

#[test]
fn cargo_install_from_git_works() {
    let binary = path_or_skip("TIDEGATE_FROM_GIT");
    forwards_and_guards(&Lab::enter(), &binary, &source("contrib/switch.toml"));
}
