//! The frames that a receiver misses or gets twice, while the two paths fail in turn.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use testbed::{Cable, Frame, Lab, RedundantLink, Switch, Wire, redundancy::Format, tai_ns};

use crate::{
    Setup,
    pipelines::VLAN,
    report::{Bound, Report, Work},
};

const STREAMS: u16 = 8;
const FIRST_PORT: u16 = 10_000;
/// Each stream sends 4,000 frames a second.
const PERIOD: Duration = Duration::from_micros(250);
/// Within a hundredth of what the streams should send in all.
const LEAST_RATE: f64 = 31_680.0;
/// The sender ends by itself after two minutes.
const MOST_PERIODS: u32 = 480_000;
const FAILURES: usize = 100;
const OUTAGE: Duration = Duration::from_millis(20);
/// That of a frame's number, after the headers and its time.
const NUMBER_OFFSET: usize = 54;

const SENT: Work = ("Sent during 100 failures", "frames");
const RATE: Work = ("Their rate", "frames/s");
const COPIES_LOST: Work = ("Lost on the cables", "copies");
const LOST: Work = ("Lost to the receiver", "frames");
const DUPLICATED: Work = ("Duplicated", "frames");

struct Outcome {
    sent: u64,
    seconds: f64,
    copies_lost: u64,
    lost: u64,
    duplicated: u64,
}

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    let mut least_rate = f64::INFINITY;
    for format in Format::ALL {
        for (hook, has_agents) in [("tc", true), ("xdp", true), ("tc", false), ("xdp", false)] {
            let agents = if has_agents { "" } else { ", agents killed" };
            let series = format!("{}, {}{agents}", format.name(), hook.to_uppercase());
            let outcome = measure(&setup.tidegate, format, hook, has_agents)?;
            report.add(SENT, &series, outcome.sent as f64);
            let rate = report.add(RATE, &series, outcome.sent as f64 / outcome.seconds);
            least_rate = least_rate.min(rate);
            report.add(COPIES_LOST, &series, outcome.copies_lost as f64);
            let lost = report.add(LOST, &series, outcome.lost as f64);
            let duplicated = report.add(DUPLICATED, &series, outcome.duplicated as f64);
            let what = format!("{series}: frames lost or duplicated");
            report.hold(&what, Bound::AtMost(0.0), lost + duplicated);
        }
    }
    // A sender that falls behind makes the test easier.
    report.hold("The least of those rates, frames/s", Bound::AtLeast(LEAST_RATE), least_rate);
    Ok(())
}

fn streams(format: Format, function: &str) -> String {
    let frer = if format == Format::Frer { format!("frer = '{function}'") } else { String::new() };
    let stream = |port| {
        format!(
            "[[stream]]\nname = '{port}'\nmatch.udp_dst = {port}\nsent.from = 'payload'\n\
             sequence.offset = 8\nhard = '10s'\n{frer}\n"
        )
    };
    (FIRST_PORT..FIRST_PORT + STREAMS).map(stream).collect()
}

fn measure(binary: &Path, format: Format, hook: &str, has_agents: bool) -> Result<Outcome> {
    let lab = Lab::enter();
    let [sender, receiver] = [1, 2].map(|number| lab.wire(number));
    let [talker, listener] = ["generate", "recover"].map(|function| streams(format, function));
    let mut link = RedundantLink::start(&lab, binary, format, hook, [&talker, &listener]);
    if !has_agents {
        link.switches.iter_mut().for_each(Switch::kill);
    }
    let carried = || link.cables.iter().map(Cable::carried).sum::<u64>();
    let carried_before = carried();
    let is_over = AtomicBool::new(false);
    let ((periods, seconds), arrivals) = thread::scope(|scope| {
        let sending = scope.spawn(|| send(&sender, &is_over));
        let receiving = scope.spawn(|| receive(&receiver, &is_over));
        let failed = scope.spawn(|| fail_in_turn(&link.cables)).join();
        is_over.store(true, Relaxed);
        failed.unwrap();
        (sending.join().unwrap(), receiving.join().unwrap())
    });
    ensure!(periods < MOST_PERIODS, "the sender ended before the failures did");
    let sent = u64::from(periods) * u64::from(STREAMS);
    let arrivals = &arrivals[..sent as usize];
    let copies_lost = (2 * sent).saturating_sub(carried() - carried_before);
    ensure!(copies_lost > FAILURES as u64, "the failures lost only {copies_lost} copies");
    Ok(Outcome {
        sent,
        seconds,
        copies_lost,
        lost: arrivals.iter().filter(|&&count| count == 0).count() as u64,
        duplicated: arrivals.iter().map(|&count| u64::from(count.saturating_sub(1))).sum(),
    })
}

/// Each cable is cut and muted equally often, and works again before the other fails.
fn fail_in_turn(cables: &[Cable; 2]) {
    cables.iter().for_each(Cable::wait_until_working);
    for failure in 0..FAILURES {
        let cable = &cables[failure % 2];
        let fail = [Cable::set_cut, Cable::set_muted][failure / 2 % 2];
        fail(cable, true);
        thread::sleep(OUTAGE);
        fail(cable, false);
        cable.wait_until_working();
    }
}

/// Returns for how many periods it has sent, and for how many seconds. It makes up for lost time.
fn send(wire: &Wire, is_over: &AtomicBool) -> (u32, f64) {
    let began = Instant::now();
    let mut periods = 0;
    while periods < MOST_PERIODS && !is_over.load(Relaxed) {
        thread::sleep((began + PERIOD * periods).saturating_duration_since(Instant::now()));
        let payload = [&tai_ns().to_be_bytes()[..], &periods.to_be_bytes(), &[0; 68]].concat();
        for port in FIRST_PORT..FIRST_PORT + STREAMS {
            // One that a full queue refuses is lost like any other.
            wire.try_send(&Frame::udp(port, &*payload).tagged(7, VLAN).bytes());
        }
        periods += 1;
    }
    (periods, began.elapsed().as_secs_f64())
}

/// How often each frame has arrived, by its period and then its stream.
fn receive(wire: &Wire, is_over: &AtomicBool) -> Vec<u8> {
    let mut arrivals = vec![0u8; MOST_PERIODS as usize * usize::from(STREAMS)];
    loop {
        let was_over = is_over.load(Relaxed);
        let Some(frame) = wire.receive_within(Duration::from_millis(300)) else {
            if was_over {
                return arrivals;
            }
            continue;
        };
        let stream = u16::from_be_bytes([frame[40], frame[41]]).wrapping_sub(FIRST_PORT);
        if let Some(number) = frame[NUMBER_OFFSET..].first_chunk().filter(|_| stream < STREAMS) {
            let period = u32::from_be_bytes(*number) as usize;
            let count = &mut arrivals[period * usize::from(STREAMS) + usize::from(stream)];
            *count = count.saturating_add(1);
        }
    }
}
