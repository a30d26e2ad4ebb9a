//! The controller hears of a stream's losses, has the frames sent again, and moves the stream.
//! Then one of its instances dies.

use std::{
    collections::BTreeSet,
    fs,
    net::UdpSocket,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::SIGKILL;
use serde_json::Value;
use testbed::{Browser, Etcd, Fabric, Frame, Instance, Lab, Pump, Wire, frame::mac};

const CABLES: &str = "h1-s1 h2-s3 h3-s2 h4-s3 s1-s2 s2-s3 s1-s4 s4-s5 s5-s3";

const PICTURE: &str = "
Now with Tidegate's own controller, as a cluster of three instances on etcd, and five switches.

   sender ==== s1 ====== s2 == 10 Mbit/s == s3 ==== receiver
                \\                           /
                 s4 ===================== s5

The controller's configuration:
";

/// A queue that fills at once would also hold up the echoes. The deadline is to move the stream.
const CONFIG: &str = r#"discovery.liveness = "off"

[[stream]]
name = "arm"
from = "10.0.0.1"
to = "10.0.0.2"
match = { udp_dst = 5001 }
sent = { from = "payload", offset = 0, format = "u64-ns", clock = "tai" }
sequence = { offset = 8, format = "u32" }
deadline = "20ms"
retransmit = "10.0.0.1:5002"
"#;

const PERIOD: Duration = Duration::from_millis(2);
const FRAMES_PER_ROW: u32 = 250;
const ROWS_PER_ACT: u32 = 3;

fn frame(payload: Vec<u8>) -> Frame {
    Frame::udp(5001, payload).tagged(7, 10)
}

/// The sender's part: it sends again what each request names. `docs/streams.md` has the layout.
fn answer_requests(socket: &UdpSocket, wire: &Wire, is_over: &AtomicBool) -> u64 {
    let (mut request, mut resent) = ([0; 128], 0);
    while !is_over.load(Relaxed) {
        if socket.recv(&mut request).is_ok() && request.starts_with(b"TGrr\x01") {
            let [count, last] = [1, 2].map(|word| u64::from_be_bytes(request.as_chunks().0[word]));
            // A gap is reported by the number after it.
            let end = last + u64::from(request[5] != 4);
            for number in end.saturating_sub(count)..end {
                wire.send(&frame(Pump::payload(number as u32)).bytes());
                resent += 1;
            }
        }
    }
    resent
}

fn way(paths: &Value) -> String {
    let switches = paths[0]["switches"].as_array().into_iter().flatten().filter_map(Value::as_str);
    switches
        .map(|dpid| format!("s{}", dpid.trim_start_matches('0')))
        .collect::<Vec<_>>()
        .join(" > ")
}

fn first_master(controller: &Instance) -> String {
    controller.get("topology")["switches"][0]["master"].as_str().unwrap_or("nobody").into()
}

/// Kills the master of s1, and returns another instance.
fn kill_master(instances: &[Instance; 3]) -> &Instance {
    let master = first_master(&instances[0]);
    let victim = instances.iter().position(|instance| master == format!("c{}", instance.number));
    let victim = victim.unwrap_or(0);
    instances[victim].process.signal(SIGKILL);
    &instances[(victim + 1) % instances.len()]
}

fn act(title: &str, controller: &Instance, pump: &Pump, interrupted: &AtomicBool) -> Result<()> {
    println!("\n{title}");
    for _ in 0..ROWS_PER_ACT {
        ensure!(!interrupted.load(Relaxed), "interrupted");
        pump.wait(FRAMES_PER_ROW);
        let stream = controller.get("streams/arm");
        let counts = &stream["counts"];
        let primary = way(&stream["route"]["primary"]);
        println!(
            "   by {primary}: {} late so far, {} requests to the sender; s1's master is {}",
            counts["late"],
            counts["retransmit_requests"],
            first_master(controller)
        );
    }
    Ok(())
}

pub fn run(
    switch: &Path,
    controller: &Path,
    interrupted: &AtomicBool,
    screenshot: Option<&Path>,
) -> Result<()> {
    println!("{PICTURE}\n{CONFIG}");
    let lab = Lab::enter();
    let fabric = Fabric::new(&lab, CABLES);
    let etcd = Etcd::start(&lab, 1);
    let instances =
        [1, 2, 3].map(|number| Instance::start(&lab, controller, number, CONFIG, &etcd.flags(1)));
    let targets = instances.each_ref().map(Instance::target).join(" ");
    let _switches = fabric.start(&lab, switch, |_| targets.clone());
    let controller = &instances[0];
    controller.wait_for_network(5, 5);
    let route = controller.wait_for("streams/arm", |stream| {
        stream["state"] == "active" && stream["route"]["protected"] == true
    })["route"]
        .take();
    println!(
        "It has found the links and both hosts. Primary: {}. Backup: {}.",
        way(&route["primary"]),
        way(&route["backup"])
    );
    let mut page = screenshot.map(|_| Browser::open(&lab, "http://localhost:8001/"));
    page.iter_mut().for_each(|page| _ = page.wait_for_text("streams", "arm"));
    testbed::run(&format!(
        "tc qdisc add dev {} root tbf rate 10mbit burst 3000 latency 100ms",
        fabric.towards(2, 3)
    ));
    ensure!(fabric.hosts[&3].pings("10.0.0.4"), "the other two hosts do not reach each other");

    let sender = &fabric.hosts[&1];
    let receiver = fabric.hosts[&2].wire();
    let is_over = AtomicBool::new(false);
    let socket = sender.inside(|| UdpSocket::bind("10.0.0.1:5002"))?;
    let wire = sender.wire();
    socket.set_read_timeout(Some(50 * PERIOD))?;
    let pump = Pump::start(sender.wire(), PERIOD, frame);
    let mut play = || {
        act("4. The primary is free.", controller, &pump, interrupted)?;
        let _bulk = Pump::start(fabric.hosts[&3].wire(), PERIOD / 3, |_| {
            Frame::udp(9, [0; 1400]).between(mac(3), mac(4))
        });
        let title = "5. Two other hosts fill the link from s2 to s3, and go on doing so.";
        act(title, controller, &pump, interrupted)?;
        if let Some((page, file)) = page.as_mut().zip(screenshot) {
            page.wait_for_text("legend", "solid: s1 > s4");
            fs::write(file, page.screenshot())
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        let survivor = kill_master(&instances);
        act("6. The master of s1 is killed.", survivor, &pump, interrupted)?;
        anyhow::Ok(survivor.get("streams/arm"))
    };
    let (stream, resent) = thread::scope(|scope| {
        let answering = scope.spawn(|| answer_requests(&socket, &wire, &is_over));
        // A failed check must end the other thread too, or the scope would wait for ever.
        let stream = panic::catch_unwind(AssertUnwindSafe(&mut play));
        is_over.store(true, Relaxed);
        (stream.unwrap_or_else(|cause| panic::resume_unwind(cause)), answering.join().unwrap_or(0))
    });
    let stream = stream?;
    let sent = pump.stop();

    let arrived: BTreeSet<_> =
        Pump::arrivals(&receiver, 100 * PERIOD).iter().map(|arrival| arrival.number).collect();
    println!(
        "\nOf {sent} frames, {} were dropped as late, the sender sent {resent} again, and {} arrived.",
        stream["counts"]["late"],
        arrived.len()
    );
    ensure!(stream["moves"] != 0, "the stream was not moved");
    ensure!((1..sent.into()).contains(&resent), "the sender was asked for no frame, or for all");
    Ok(())
}
