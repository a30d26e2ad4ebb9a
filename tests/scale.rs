//! Many flows, and changes under traffic.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    thread,
};

use openflow::{
    Action, ErrorCode, Field, FlowCommand, FlowMod, Instruction, Match, Message, Oxm,
    multipart::FlowStats,
};
use testbed::Frame;

use crate::rig::*;

on_both_hooks!(after_a_barrier_no_frame_meets_an_older_rule);

fn host_route(index: u32) -> FlowMod {
    let fields = any().with(Field::EthType, 0x0800u16).with(Field::Ipv4Dst, index);
    let flow = FlowMod::add(index as u16 % 7, fields, [Action::output(2 + index % 2)]);
    FlowMod { cookie: index.into(), ..flow }
}

fn fill(rig: &mut Rig, flows: u32) {
    for start in (0..flows).step_by(50_000) {
        rig.controller.install((start..start + 50_000).map(host_route));
    }
    let one_more = rig.controller.apply(Message::FlowMod(host_route(flows)));
    assert_eq!(one_more, Err(ErrorCode::FLOW_TABLE_FULL));
    for index in [0, flows / 2 + 1, flows - 1] {
        rig.expect_path(&elastic(1).with_ip(|ip| ip.dst = index.into()), &[2 + index as usize % 2]);
    }
}

#[test]
fn a_dump_of_100_000_flows_is_complete_and_correct() {
    let mut rig = Rig::new("tc");
    fill(&mut rig, 100_000);
    let mut flows = rig.controller.flows();
    flows.sort_by_key(|flow| flow.cookie);
    assert_eq!(flows.len(), 100_000);
    for (index, FlowStats { priority, fields, instructions, packet_count, .. }) in (0..).zip(flows)
    {
        let sent = host_route(index);
        assert_eq!(
            (priority, fields, instructions),
            (sent.priority, sent.fields, sent.instructions)
        );
        assert_eq!(packet_count, u64::from([0, 50_001, 99_999].contains(&index)));
    }
    assert_eq!(rig.switch.ofctl("dump-flows", "").matches("actions=output:").count(), 100_000);
    rig.controller.install([FlowMod::delete_all()]);
    rig.expect_path(&elastic(1).with_ip(|ip| ip.dst = 0), &[]);
}

#[test]
fn a_million_flows_fit_by_configuration() {
    fill(&mut Rig::with("tc", "limits.flows = 1_000_000", ""), 1_000_000);
}

#[test]
fn sixty_four_tables_hold_sixty_four_masks_each() {
    let mut rig = Rig::new("tc");
    let flow = |table_id: u8, bit: u16| {
        let fields =
            Match::default().with_masked(Field::TunnelId, u64::from(bit != 0) << bit, 1 << bit);
        let last = Instruction::ApplyActions(vec![Action::output(2)]);
        let next = if table_id == 63 { last } else { Instruction::GotoTable(table_id + 1) };
        FlowMod { table_id, priority: bit, fields, instructions: vec![next], ..FlowMod::default() }
    };
    rig.controller.install((0..64).flat_map(|table| (0..64).map(move |bit| flow(table, bit))));
    rig.expect_path(&elastic(1), &[2]);
}

/// Each rule writes its number into the frame, and each frame carries the number of the latest rule
/// that was confirmed when it was sent.
fn after_a_barrier_no_frame_meets_an_older_rule(hook: &str) {
    const RULES: u32 = 1500;
    let Rig { mut controller, wires, switch: _switch, lab: _lab, .. } = Rig::new(hook);
    let rule = |number: u32| {
        let mark = Action::SetField(Oxm::exact(Field::EthSrc, number));
        // Every third change also moves to another mask and priority.
        let step = number / 3;
        let fields = [from_port(1), udp_to(1)][step as usize % 2].clone();
        FlowMod::add(step as u16, fields, [mark, Action::output(2)])
    };
    let confirmed = AtomicU32::new(0);
    controller.install([rule(0)]);
    let mut met: HashMap<u32, u32> = HashMap::new();
    thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for number in 1..RULES {
                let retire = FlowMod { command: FlowCommand::DeleteStrict, ..rule(number - 1) };
                match number % 3 {
                    0 => controller.install([rule(number), retire]),
                    1 => controller.install([rule(number)]),
                    _ => controller
                        .install([FlowMod { command: FlowCommand::Modify, ..rule(number) }]),
                }
                confirmed.store(number, SeqCst);
            }
        });
        while !changes.is_finished() {
            let promised = confirmed.load(SeqCst);
            wires[0].send(&Frame::udp(1, promised.to_be_bytes()).tagged(0, 10).bytes());
            // No change leaves a gap, so every frame arrives.
            let frame = wires[1].receive();
            let number = u32::from_be_bytes(frame[8..12].try_into().unwrap());
            assert!(number >= promised, "rule {number} was met after {promised} was confirmed");
            *met.entry(number).or_default() += 1;
        }
    });
    assert!(met.len() > 10, "the traffic ran beside only {} of the rules", met.len());
}
