//! Two switches send each frame over two LANs with PRP, and one LAN's cable is cut.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use testbed::{Frame, Lab, Pump, RedundantLink, Switch, redundancy::Format};

const PICTURE: &str = "
                          ====== LAN A ======
  sender ====== tidegate                     tidegate ====== receiver
                          ====== LAN B ======

The sender emits 1,000 frames a second. With PRP, the first switch sends each frame on both LANs,
and the second discards the later copy. The second switch's configuration:
";

const PERIOD: Duration = Duration::from_millis(1);
/// A row of the output covers this many frames.
const FRAMES_PER_ROW: u32 = 500;
const ROWS_PER_ACT: u32 = 3;

pub fn run(binary: &Path, interrupted: &AtomicBool) -> Result<()> {
    let lab = Lab::enter();
    let sender = lab.wire(1);
    let receiver = lab.wire(2);
    let link = RedundantLink::start(&lab, binary, Format::Prp, "auto", [""; 2]);
    let [_, second] = &link.switches;
    println!("\n{PICTURE}\n{}", RedundantLink::pair(2).trim_end());

    let pump = Pump::start(sender, PERIOD, |payload| Frame::udp(5001, payload).tagged(7, 10));
    let act = |title: &str| {
        println!("\n{title}");
        for _ in 0..ROWS_PER_ACT {
            ensure!(!interrupted.load(Relaxed), "interrupted");
            let before = copies(second)?;
            pump.wait(FRAMES_PER_ROW);
            let after = copies(second)?;
            let [on_a, on_b, discarded] = [0, 1, 2].map(|index| after[index] - before[index]);
            println!("   {on_a:3} copies on LAN A, {on_b:3} on LAN B, {discarded:3} discarded");
        }
        Ok(())
    };
    act("1. Both LANs work.")?;
    link.cables[0].set_cut(true);
    act("2. LAN A's cable is cut.")?;

    let sent = pump.stop();
    let arrivals = Pump::arrivals(&receiver, Duration::from_millis(300));
    let distinct: BTreeSet<_> = arrivals.iter().map(|arrival| arrival.number).collect();
    let lost = sent as usize - distinct.len();
    let duplicated = arrivals.len() - distinct.len();
    println!("\n$ tidegate show\n{}", second.ask("show"));
    println!("Of {sent} frames, {lost} were lost and {duplicated} arrived twice.");
    ensure!(lost == 0 && duplicated == 0, "the receiver did not get each frame once");
    ensure!(second.show()["healthy"] == false, "the switch does not tell of the cut");
    link.switches.iter().for_each(|switch| _ = switch.ask("stop"));
    Ok(())
}

/// How many have come on LAN A and on LAN B, and how many were discarded.
fn copies(switch: &Switch) -> Result<Vec<u64>> {
    let status = switch.show();
    let port = &status["prp"][0];
    let counts = [&port["lan_a"]["received"], &port["lan_b"]["received"], &port["duplicates"]];
    counts.into_iter().map(|count| count.as_u64().context("the switch has no PRP port")).collect()
}
