//! TLS in both directions, against Open vSwitch's OpenSSL.

use testbed::{Lab, Process, Switch, command, run, wait_until};

use crate::rig::*;

/// Makes a key and a certificate for `address`, and returns the flags that name them.
/// Each authority is made when it is first named.
fn identity(lab: &Lab, name: &str, address: &str, signer: &str, trusted: &str) -> String {
    let dir = lab.dir().display();
    let make = |name: &str, more: &str| {
        let key =
            format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {dir}/{name}.key");
        run(&format!("openssl req -x509 {key} -subj /CN={name} -out {dir}/{name}.pem {more}"));
    };
    for authority in [signer, trusted] {
        if !lab.dir().join(format!("{authority}.pem")).exists() {
            make(authority, "");
        }
    }
    let extensions =
        format!("-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{address}");
    make(name, &format!("-CA {dir}/{signer}.pem -CAkey {dir}/{signer}.key {extensions}"));
    format!(
        "--private-key={dir}/{name}.key --certificate={dir}/{name}.pem --ca-cert={dir}/{trusted}.pem"
    )
}

fn controller(lab: &Lab, identity: &str, port: u16) -> Process {
    let mut ovs = command("ovs-testcontroller");
    ovs.args(identity.split(' ')).args(["-O", "OpenFlow13", &format!("pssl:{port}:127.0.0.1")]);
    lab.spawn(&format!("ovs{port}"), ovs.env("OVS_RUNDIR", lab.dir()))
}

fn connected(switch: &Switch) -> Vec<bool> {
    let status = switch.show();
    status["controllers"].as_array().unwrap().iter().map(|each| each["connected"] == true).collect()
}

#[test]
fn the_switch_connects_only_where_both_certificates_hold() {
    let lab = Lab::enter();
    let _controllers = [
        (7001, identity(&lab, "right", "127.0.0.1", "ca", "ca")),
        (7002, identity(&lab, "foreign", "127.0.0.1", "other", "ca")),
        (7003, identity(&lab, "misnamed", "127.0.0.9", "ca", "ca")),
        (7004, identity(&lab, "distrustful", "127.0.0.1", "ca", "other")),
    ]
    .map(|(port, identity)| controller(&lab, &identity, port));
    let targets: String =
        (7001..=7004).map(|port| format!(" --controller ssl:127.0.0.1:{port}")).collect();
    let switch = start(&lab, "", &(identity(&lab, "switch", "127.0.0.1", "ca", "ca") + &targets));
    for refusal in [
        "7002: invalid peer certificate: UnknownIssuer",
        "7003: invalid peer certificate: certificate not valid for name",
        "7004: received fatal alert: UnknownCA",
    ] {
        switch.process.wait_for_log(refusal);
    }
    wait_until("the right controller's flow", || switch.show()["flows"] == 1);
    assert_eq!(connected(&switch), [true, false, false, false]);
}

#[test]
fn a_listener_serves_only_those_whom_its_authority_has_signed() {
    let lab = Lab::enter();
    let own = identity(&lab, "switch", "127.0.0.1", "ca", "ca");
    let switch = start(&lab, "", &format!("{own} --listen pssl:6654"));
    let dump = |identity: &str, scheme: &str| {
        let mut ofctl = command("ovs-ofctl");
        ofctl.args(identity.split_whitespace()).args(["-O", "OpenFlow13", "--timeout=20"]);
        let output =
            ofctl.args(["dump-table-features", &format!("{scheme}:127.0.0.1:6654")]).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert!(dump(&identity(&lab, "right", "127.0.0.1", "ca", "ca"), "ssl").contains("table 253"));
    assert_eq!(dump(&identity(&lab, "foreign", "127.0.0.1", "other", "ca"), "ssl"), "");
    switch.process.wait_for_log("is gone: invalid peer certificate: UnknownIssuer");
    assert_eq!(dump("", "tcp"), "");
}
