//! The API, the page and the command line.

mod openapi;
mod page;
mod reload;

use serde_json::{Value, json};
use testbed::{Browser, Lab, command};

use crate::{
    rig::*,
    streams::{TRIANGLE, arm, late_frame},
};

const TOKEN: &str = "0123456789abcdef";

#[test]
fn a_bad_request_gets_a_4xx_that_names_its_field() {
    let (_shared, lab) = (share(), Lab::enter());
    let controller = start(&lab, 1, "", "");
    let with = |key: &str, value: Value| {
        let mut stream = arm();
        stream[key] = value;
        controller.post("streams", &stream)
    };
    for (key, value, field) in [
        ("deadline", json!(30), "deadline"),
        ("deadline", Value::Null, "deadline"),
        ("dedline", json!("1ms"), "dedline"),
        ("name", json!("a\nb"), "name"),
        ("from", json!(["10.0.0.1"]), "from"),
        ("to", json!("10.0.0.1"), "to"),
        ("rate", json!("10MB/s"), "rate"),
        ("match", json!({"udp_dst": 70000}), "match.udp_dst"),
        ("match", json!({"udp_dst": null}), "match.udp_dst"),
        ("match", json!({"in_port": 1}), "match.in_port"),
        ("sent", json!({"from": "ntp"}), "sent.from"),
        ("sequence", json!({}), "sequence.offset"),
        ("protection", json!("full"), "protection"),
        ("retransmit", json!(5002), "retransmit"),
    ] {
        let reply = with(key, value);
        assert_eq!((reply.status, &reply.body["field"]), (422, &json!(field)), "{reply:?}");
    }
    let waiting = with("rate", json!("1Mbit"));
    assert_eq!((waiting.status, &waiting.body["state"]), (201, &json!("waiting")));
    assert_eq!(
        controller.wait_for("streams/arm", |stream| stream["reason"].is_string())["reason"],
        "host 10.0.0.1 has not been seen"
    );
    for (reply, status, field) in [
        (with("rate", json!("2Mbit")), 409, json!("name")),
        (with("name", json!("leg")), 409, json!("match")),
        (controller.call("PUT /api/streams/leg", &[], &arm().to_string()), 422, json!("name")),
        (controller.call("PUT /api/streams/arm", &[], &arm().to_string()), 200, Value::Null),
        (
            controller.call("PUT /api/streams/arm", &[], &format!("\u{feff}{}", arm())),
            200,
            Value::Null,
        ),
        (controller.call("DELETE /api/flows/arm", &[], ""), 404, json!("name")),
        (controller.call("GET /api/routes?limit=many", &[], ""), 422, json!("limit")),
        (controller.call("PUT /api/cluster/c1/drain", &[], ""), 409, json!("name")),
        (controller.call("POST /api/flows", &[], "{"), 400, Value::Null),
        (controller.call("POST /api/flows", &[], &"[".repeat(10_000)), 422, Value::Null),
        (controller.call("POST /api/flows", &[], &" ".repeat(17_000)), 413, Value::Null),
        (controller.call("POST /api/topology", &[], ""), 405, Value::Null),
    ] {
        assert_eq!((reply.status, &reply.body["field"]), (status, &field), "{reply:?}");
    }
}

#[test]
fn another_sites_page_cannot_write_to_it() {
    let (_shared, lab) = (share(), Lab::enter());
    let controller = start(&lab, 1, "", "");
    for (headers, status) in [
        (&["Origin: https://example.org"][..], 403),
        (&["Origin: null"], 403),
        (&["Content-Type: text/plain"], 415),
        (&["Host: example.org:8001", "Origin: http://example.org:8001"], 403),
        (&["Host: [::1]:8001", "Origin: http://[::1]:8001"], 201),
    ] {
        assert_eq!(
            controller.call("POST /api/streams", headers, &arm().to_string()).status,
            status,
            "{headers:?}"
        );
    }
}

/// Its one line.
fn failure(line: &str) -> String {
    let output = command(CONTROLLER).args(line.split(' ')).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success()
            && error.lines().filter(|line| !line.contains(" INFO ")).count() == 1,
        "{error}"
    );
    error
}

#[test]
fn off_loopback_it_needs_a_token_and_then_asks_for_it() {
    let (_shared, lab) = (share(), Lab::enter());
    assert!(failure("run --api 0.0.0.0:8001").contains("needs api_token or TIDEGATE_API_TOKEN"));
    let controller = start(&lab, 1, &format!("api_token = '{TOKEN}'"), "");
    let status = |request, token: &str| {
        controller.call(request, &[&format!("Authorization: Bearer {token}")], "").status
    };
    for request in ["GET /api/topology", "GET /metrics"] {
        assert_eq!(
            [
                status(request, TOKEN),
                status(request, &TOKEN[1..]),
                controller.call(request, &[], "").status
            ],
            [200, 401, 401]
        );
    }
    let mut page = Browser::open(&lab, "http://localhost:8001/");
    page.wait_for_text("login", "Token");
    page.wait_for_text("trouble", "token");
    page.evaluate(&format!("token.value = '{TOKEN}'; token.dispatchEvent(new Event('input'))"));
    page.wait_for_text("summary", "c1: 0 switches");
}

#[test]
fn each_command_has_an_example_and_fails_with_one_clear_line() {
    let (_shared, lab) = (share(), Lab::enter());
    for name in ["run", "check", "drain", "certificates"] {
        assert!(
            testbed::run(&format!("{CONTROLLER} {name} --help"))
                .contains(&format!("  tidegate-controller {name} "))
        );
    }
    let (_taken, dir) = (testbed::listen("127.0.0.1:6653"), lab.dir().display());
    testbed::run(&format!("{CONTROLLER} certificates --dir {dir} D1"));
    for (line, cause) in [
        ("run".into(), "cannot listen for switches on 127.0.0.1:6653"),
        ("run --listen 6653".into(), "write IP:PORT"),
        (
            "run --etcd 127.0.0.1:1 --peer-listen 0.0.0.0:1".into(),
            "that the other instances can dial",
        ),
        (
            format!("check {}", lab.file("bad.toml", "\n[routing]\ninstall = 'barier'").display()),
            "bad.toml:3: routing.install = 'barier': did you mean `barrier`?",
        ),
        ("drain".into(), "cannot reach the API at 127.0.0.1:8080"),
        (format!("certificates --dir {dir} D1"), "has files for D1"),
        (format!("certificates --dir {dir} ../D2"), "will not do"),
    ] {
        assert!(failure(&line).contains(cause), "{line}");
    }
}

#[test]
fn the_page_follows_the_network_live_and_keeps_names_as_text() {
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    let mut page = Browser::open(&rig.lab, "http://localhost:8001/");
    page.wait_for_text("summary", "3 switches, 3 links");
    let (name, mut stream) = ("<img src=x onerror=alert(1)>", arm());
    stream["name"] = name.into();
    assert_eq!(rig.controller.post("streams", &stream).status, 201);
    page.wait_for_text("streams", "protected");
    page.wait_for_text("legend", "Primary, solid: s1 > s2. Backup, dashed: s1 > s3 > s2.");
    let shapes = "['.switch', '.host', '.link', '.primary', '.backup', 'img'].map(kind => document.querySelectorAll(kind).length)";
    assert_eq!(page.evaluate(shapes), json!([3, 2, 3, 1, 2, 0]));

    let sender = rig.host(1).wire();
    (0..7).for_each(|number| sender.send(&late_frame(number, 900 * MILLI)));
    page.wait_for_text("streams", &format!("{name}\t30.0 ms\t0\t7\t0\t9"));
    page.wait_for_text("events", &format!("{name}: 1 hard at s1:1"));
    rig.fabric.set_link(1, 2, false);
    page.wait_for_text("legend", "Primary, solid: s1 > s3 > s2. Backup, dashed: none.");
    page.wait_for_text("streams", "unprotected");
    assert_eq!(page.evaluate(shapes), json!([3, 2, 2, 2, 0, 0]));
    let origins = "[...new Set(performance.getEntriesByType('resource').map(entry => new URL(entry.name).origin))]";
    assert_eq!(page.evaluate(origins), json!(["http://localhost:8001"]));
}
