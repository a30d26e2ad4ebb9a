//! Running the ops that change a frame.

use switch_common::{
    maps::{Code, PuntReason, Tally},
    packet::{Expired, NoRoom},
};

use crate::{
    groups, ingress,
    machine::{Checksum, Machine, Request},
    maps, punt,
};

verified_alone!(
    pub fn apply(machine: &mut Machine) {
        let code = Code::from(machine.op.code);
        let anchor = machine.op.as_patch().anchor;
        if code == Code::Patch
            && anchor.is_in_transport_checksum()
            && machine.checksum == Checksum::Unknown
        {
            (machine.request, machine.op_is_due) = (Request::ProbeChecksum, true);
            return;
        }
        groups::save_frame(machine);
        (machine.stale_key, machine.stale_frame) = (true, true);
        match code {
            Code::Patch => patch(machine),
            Code::DecrementTtl | Code::CopyTtl => return change_ttl(machine),
            _ => push_or_pop(machine),
        }
        if code != Code::Patch || anchor.can_reshape() {
            ingress::parse(machine);
        }
    }
);

verified_alone!(
    fn patch(machine: &mut Machine) {
        machine.packet.patch(&machine.op.as_patch(), machine.checksum == Checksum::Offloaded);
    }
);

verified_alone!(
    fn change_ttl(machine: &mut Machine) {
        let flag = machine.op.value != 0;
        if machine.op.code == Code::CopyTtl as u8 {
            machine.packet.copy_ttl(flag);
        } else if let Err(Expired) = machine.packet.decrement_ttl(flag) {
            machine.drop_frame();
            punt::request(machine, PuntReason::InvalidTtl, u64::MAX);
        }
    }
);

verified_alone!(
    fn push_or_pop(machine: &mut Machine) {
        let (packet, eth_type) = (&mut machine.packet, machine.op.value as u16);
        let mut room = Ok(());
        match Code::from(machine.op.code) {
            Code::PushVlan => room = packet.push_vlan(eth_type),
            Code::PushMpls => room = packet.push_mpls(eth_type),
            Code::PushPbb => room = packet.push_pbb(eth_type),
            Code::PopVlan => packet.pop_vlan(),
            Code::PopMpls => packet.pop_mpls(eth_type),
            _ => packet.pop_pbb(),
        }
        if let Err(NoRoom) = room {
            maps::tally(Tally::EditFailed);
            machine.drop_frame();
        }
    }
);
