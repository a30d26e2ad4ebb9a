//! `tidegate trace`.

use serde_json::{Value, json};

use crate::{commands::failure, rig::*};

#[test]
fn a_trace_gives_the_verdict_the_rules_and_the_outputs_and_changes_nothing() {
    let mut rig = Rig::with("tc", ARM, "");
    let switch = &rig.switch;
    switch.ofctl(
        "add-group",
        "group_id=4,type=all,bucket=pop_vlan,output:2,bucket=output:CONTROLLER",
    );
    switch.ofctl("add-flow", "priority=5,cookie=7,udp,actions=set_field:9->udp_dst,goto_table:3");
    switch.ofctl("add-flow", "table=3,priority=6,udp,tp_dst=9,actions=group:4,output:3");

    let words = switch.ask("trace in_port=s1,vlan_pcp=7,udp_dst=5001");
    let starts = [
        "guard: stream arm: passed",
        "table 0: priority 5, cookie 0x7, eth_type=0x800,ip_proto=17 -> ",
        "table 3: priority 6, cookie 0x0, eth_type=0x800,ip_proto=17,udp_dst=9 -> ",
        "group 4",
        "output 2: eth_dst=02:00:00:00:00:02,eth_src=02:00:00:00:00:01,eth_type=0x800,ip_proto=17,udp_dst=9",
        "controller (action): ",
        "output 3: eth_dst=02:00:00:00:00:02,eth_src=02:00:00:00:00:01,eth_type=0x800,vlan_vid=0x1000,vlan_pcp=7",
        "result: output to 2, controller, 3",
    ];
    assert_eq!(words.lines().count(), starts.len(), "{words}");
    assert!(words.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{words}");

    assert_eq!(
        switch.ask("trace in_port=1,vlan_pcp=7,udp_dst=5001 --age 101s"),
        "guard: stream arm: hard by 1s, dropped\nresult: dropped\n"
    );
    let late = hex::encode(late_frame(0).bytes());
    assert!(
        switch
            .ask(&format!("trace in_port=1 --hex {late}"))
            .starts_with("guard: stream arm: hard by 100")
    );
    let missed: Value = serde_json::from_str(&switch.ask("trace in_port=2,arp --json")).unwrap();
    assert_eq!(missed["steps"][1], json!({"step": "table", "table": 0, "rule": null}));
    assert_eq!(missed["outputs"], json!([]));
    assert!(failure(&mut switch.command("trace in_port=9")).contains("the switch has no port 9"));

    assert_eq!(switch.verdicts("arm"), [0; 5]);
    assert!(rig.controller.flows().iter().all(|flow| flow.packet_count == 0));
    assert_eq!(rig.controller.drain(), []);
    rig.expect_nothing();
}
