//! The page in a real browser, 1,280 pixels wide: what it leads with, and a large network.

use serde_json::{Value, json};
use testbed::{Browser, Etcd, Lab, wait_until};

use crate::{
    cluster::etcd::put_all,
    rig::*,
    streams::{TRIANGLE, arm},
};

/// The elements that reach out of the window, of their section or of the map.
const CLIPPED: &str = "[...document.querySelectorAll('body *:not(title)')].filter(it => {
    const box = it.getBoundingClientRect();
    const frame = (it.parentElement.closest('svg, section') ?? document.body).getBoundingClientRect();
    const isOutside = box.left < frame.left - 1 || box.right > Math.min(frame.right, innerWidth) + 1
        || box.top < frame.top - 1 || box.bottom > frame.bottom + 1;
    return it.checkVisibility() && box.width > 0 && (isOutside || it instanceof HTMLElement && it.scrollWidth > it.clientWidth + 1);
}).map(it => it.outerHTML.slice(0, 80))";

#[test]
fn it_leads_with_what_is_wrong_and_clips_no_long_name() {
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    let mut page = Browser::open(&rig.lab, "http://localhost:8001/");
    page.wait_for_text("verdict", "Nothing is known to be wrong");
    let mut stream = arm();
    stream["name"] = "W".repeat(48).into();
    assert_eq!(rig.controller.post("streams", &stream).status, 201);
    let far = json!({"name": "M".repeat(48), "from": "fd00:1111:2222:3333:4444:5555:6666:7777", "to": "fd00::2"});
    assert_eq!(rig.controller.post("flows", &far).status, 201);
    rig.lab.file("c1.toml", format!("{} = 1", "k".repeat(200)));
    assert_eq!(rig.controller.call("POST /api/reload", &[], "").status, 422);
    page.wait_for_text("problems", "the last reload has changed nothing");
    page.wait_for_text("streams", "protected");
    page.wait_for_text("flows", "has not been seen");
    assert_eq!(page.evaluate("document.querySelector('main section').id"), "trouble");
    assert_eq!(page.evaluate(CLIPPED), json!([]));

    rig.controller.process.set_paused(true);
    page.wait_for_text("problems", "The controller does not answer");
}

/// The records of a grid of 25 by 20 switches, each with a host.
fn grid() -> Vec<(String, Value)> {
    let port = json!({"name": "eth", "speed": 1e9, "is_settled": true});
    let ports = Value::from_iter((1..=5).map(|number| (number.to_string(), port.clone())));
    let mut records = Vec::new();
    for number in 0..500 {
        let at = |switch, port| format!("{}:{port}", dpid(switch));
        let switch = json!({"name": format!("bay{number}"), "has_guard": true, "control_delay": 0.2, "ports": ports});
        records.push((format!("switch/{}", dpid(number)), switch));
        let [high, low] = (number as u16).to_be_bytes();
        let host = json!({"at": at(number, 5), "addresses": [format!("10.1.{high}.{low}")]});
        records.push((format!("host/02:00:00:00:{high:02x}:{low:02x}"), host));
        let right = (number % 25 < 24).then(|| [at(number, 1), at(number + 1, 2)]);
        let below = (number < 475).then(|| [at(number, 3), at(number + 25, 4)]);
        for [one, other] in right.into_iter().chain(below) {
            for (to, from) in [(&one, &other), (&other, &one)] {
                let link = json!({"from": from, "domain": null, "is_heard": true, "delay": 0.1, "order": 1});
                records.push((format!("link/{to}"), link));
            }
        }
    }
    records
}

#[test]
fn it_shows_500_switches_apart_and_finds_one_of_them() {
    let (_shared, lab) = (share(), Lab::enter());
    let etcd = Etcd::start(&lab, 1);
    put_all(&lab, &grid());
    let _controller = start(&lab, 1, "", &etcd.flags(1));
    let mut page = Browser::open(&lab, "http://localhost:8001/");
    page.wait_for_text("summary", "500 switches, 955 links, 500 hosts");
    assert_eq!(page.evaluate(CLIPPED), json!([]));
    let overlaps = "(all => [all.length, all.filter((a, at) => all.slice(0, at).some(b =>
        Math.hypot(a.x - b.x, a.y - b.y) < a.width) || a.width < 6).length])(
        [...document.querySelectorAll('.switch, .lost')].map(it => it.getBoundingClientRect()))";
    assert_eq!(page.evaluate(overlaps), json!([500, 0]));

    page.evaluate("byId('find').value = 'bay262'; byId('find').dispatchEvent(new Event('input'))");
    let shown = page.wait_for_text("map", "bay262 (");
    assert!(shown.contains("10.1.1.6") && !shown.contains("bay0 ("));
    let height = "[...document.querySelectorAll('text')].find(it => it.textContent.startsWith('bay262')).getBoundingClientRect().height";
    assert!(page.evaluate(height).as_f64().unwrap() >= 12.0);
    page.evaluate("byId('whole').click()");
    wait_until("the whole map", || page.evaluate("document.querySelectorAll('text').length") == 0);
}
