//! Consistent installs, on the ten-switch network of the method's paper.

use std::{thread, time::Duration};

use testbed::{Fabric, Frame, Lab, Pump, Wire, frame::BROADCAST};

use crate::{delays::Delays, rig::*};

/// What one of the paper's milliseconds becomes, so that the machine's noise is small beside it.
const UNIT: Duration = Duration::from_millis(30);
const LINKS: [(usize, usize, u32); 13] = [
    (1, 2, 4),
    (1, 4, 5),
    (2, 3, 5),
    (2, 5, 3),
    (3, 6, 4),
    (3, 7, 5),
    (4, 6, 4),
    (4, 9, 5),
    (5, 7, 2),
    (6, 7, 4),
    (6, 9, 4),
    (7, 8, 1),
    (9, 10, 7),
];
const CONTROL: [u32; 10] = [1, 2, 8, 4, 12, 6, 10, 6, 8, 5];
const HOSTS_EACH: u8 = 4;

/// Sets up so many new flows. Returns how often a frame reached a switch before its rule, by the
/// packet-ins from the ports between switches.
fn misses(routing: &str, flows: usize) -> usize {
    // Beside other tests, the emulated delays come out too long.
    let _alone = monopolise();
    let lab = Lab::enter();
    let (mut fabric, delays) = (Fabric::default(), Delays::start());
    let mut wire = |switch: usize| {
        let interface = Fabric::interface(fabric.add_port(&format!("s{switch}")));
        lab.link(&interface, &format!("far{interface}"));
        Wire::open(&format!("far{interface}"))
    };
    let hosts: Vec<_> = (1..=10).map(&mut wire).collect();
    LINKS.iter().for_each(|&(a, b, delay)| delays.link([a, b].map(&mut wire), delay * UNIT));
    // A thread emulates the links, and one that is held up for 30 ms would make them mute.
    let discovery = "[discovery]\nprobe = '300ms'\nliveness = 'off'";
    let config = format!("{discovery}\n[routing]\nmetric = 'delay'\nmargin = '30ms'\n{routing}");
    let controller = start(&lab, 1, &config, "");
    let _switches = fabric.start(&lab, &tidegate(), |number| {
        delays.channel(6700 + number as u16, 6601, CONTROL[number - 1] * UNIT);
        format!("--controller tcp:127.0.0.1:{}", 6700 + number)
    });
    controller.wait_for_network(10, 13);
    let is_near = |value: &serde_json::Value, units: u32| {
        let expected = (units * UNIT).as_secs_f64() * 1e3;
        // A published delay stands until it is off by a twentieth.
        (value.as_f64().unwrap() - expected).abs() < 3.0 + expected / 20.0
    };
    controller.wait_for("topology", |topology| {
        let is_measured = |link: &serde_json::Value| {
            let has_ends = |&&(a, b, _): &&(usize, usize, u32)| {
                [("from", a), ("to", b)]
                    .iter()
                    .all(|&(end, switch)| link[end].as_str().unwrap().starts_with(&dpid(switch)))
            };
            is_near(&link["delay_ms"], LINKS.iter().find(has_ends).unwrap().2)
        };
        list(&topology["links"]).iter().all(is_measured)
            && list(&topology["switches"])
                .iter()
                .zip(CONTROL)
                .all(|(switch, units)| is_near(&switch["control_delay_ms"], units))
    });

    let stations: Vec<_> = (0..10)
        .flat_map(|switch| (0..HOSTS_EACH).map(move |host| [2, 0, 0, 1, switch, host]))
        .collect();
    let send = |from: [u8; 6], to, payload| {
        hosts[usize::from(from[4])].send(&Frame::other(PLAIN, payload).between(from, to).bytes())
    };
    stations.iter().for_each(|&station| send(station, BROADCAST, vec![0; 46]));
    controller.wait_for("status", |status| status["hosts"] == stations.len());
    let mut pairs: Vec<_> = stations
        .iter()
        .flat_map(|&from| stations.iter().map(move |&to| (from, to)))
        .filter(|(from, to)| from[4] != to[4])
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pairs);
    for (number, &(from, to)) in (0..).zip(&pairs[..flows]) {
        send(from, to, Pump::payload(number));
        thread::sleep(4 * MILLI);
    }
    let mut arrived = Vec::new();
    testbed::wait_until("every frame", || {
        for (switch, wire) in hosts.iter().enumerate() {
            arrived.extend(
                Pump::arrivals(wire, MILLI).iter().map(|arrival| (arrival.number as usize, switch)),
            );
        }
        arrived.len() >= flows
    });
    arrived.sort_unstable();
    assert!(
        arrived.into_iter().eq(pairs[..flows].iter().map(|(_, to)| usize::from(to[4])).enumerate())
    );
    let packet_ins = delays.packet_ins.lock().unwrap();
    let misses = packet_ins
        .iter()
        .filter(|(_, packet)| {
            packet.data[12..14] == PLAIN.to_be_bytes() && packet.in_port() != Some(1)
        })
        .count();
    assert_eq!(controller.metric("misses_total"), misses as f64);
    eprintln!(
        "{routing:?}: {misses} misses, and {:.1} ms for a set-up",
        1e3 * controller.metric("setup_seconds_total") / flows as f64
    );
    misses
}

#[test]
fn by_the_schedule_no_frame_of_a_thousand_new_flows_reaches_a_switch_before_its_rule() {
    assert_eq!(misses("", 1000), 0);
}

#[test]
fn nor_does_any_on_the_methods_own_cheapest_paths() {
    assert_eq!(misses("protection = 'none'", 300), 0);
}

#[test]
fn nor_with_barriers() {
    assert_eq!(misses("install = 'barrier'", 300), 0);
}

#[test]
fn with_all_rules_sent_at_once_frames_do() {
    assert!(misses("install = 'at-once'", 1000) > 20);
}
