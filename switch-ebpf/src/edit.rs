//! Running the ops that change a frame.

use switch_common::{
    maps::{Code, Op, PuntReason, Tally},
    packet::{Anchor, Expired, NoRoom, Patch},
};

use crate::{
    groups, ingress,
    kernel::expose,
    machine::{Checksum, Machine, Request, Stale},
    maps, punt,
};

verified_alone!(
    pub fn apply(machine: &mut Machine) {
        let (code, anchor) = (Code::from(machine.op.code), machine.op.as_patch().anchor);
        let is_patch = code == Code::Patch;
        if is_patch && anchor.is_in_transport_checksum() && machine.checksum == Checksum::Unknown {
            (machine.request, machine.op_is_due) = (Request::ProbeChecksum, true);
            return;
        }
        if machine.depth != 0 {
            groups::save_frame(machine);
        }
        if is_of_link(&machine.op) {
            return edit_link(machine, code, anchor);
        }
        (machine.stale_key, machine.stale_frame) = (true, Stale::Everything);
        match code {
            Code::Patch => patch(machine),
            Code::DecrementTtl | Code::CopyTtl => return change_ttl(machine),
            _ => push_or_pop(machine),
        }
        if !is_patch || anchor.can_reshape() {
            ingress::parse(machine);
        }
    }
);

/// Whether `op` edits only the addresses or a tag.
#[inline(always)]
pub fn is_of_link(op: &Op) -> bool {
    matches!(
        (Code::from(op.code), op.as_patch().anchor),
        (Code::PushVlan | Code::PopVlan, _) | (Code::Patch, Anchor::Vlan | Anchor::Ethernet)
    )
}

/// The commonest edits, which mostly need neither a new parse nor a copy of all the headers.
#[inline(always)]
fn edit_link(machine: &mut Machine, code: Code, anchor: Anchor) {
    let mut stale = Stale::Tag;
    match code {
        Code::PushVlan => {
            let room = machine.packet.push_vlan(machine.op.value as u16);
            drop_if_full(machine, room);
        }
        Code::PopVlan => machine.packet.pop_vlan(),
        _ if anchor == Anchor::Vlan => {
            machine.packet.patch(&Patch { anchor: Anchor::Vlan, ..machine.op.as_patch() }, false)
        }
        _ => {
            machine
                .packet
                .patch(&Patch { anchor: Anchor::Ethernet, ..machine.op.as_patch() }, false);
            stale = Stale::Addresses;
        }
    }
    expose(machine);
    if !machine.packet.reparse_link() {
        ingress::parse(machine);
        stale = Stale::Everything;
    }
    machine.stale_frame = machine.stale_frame.max(stale);
}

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
            Code::PushMpls => room = packet.push_mpls(eth_type),
            Code::PushPbb => room = packet.push_pbb(eth_type),

            Code::PopMpls => packet.pop_mpls(eth_type),
            _ => packet.pop_pbb(),
        }
        drop_if_full(machine, room);
    }
);

#[inline(always)]
fn drop_if_full(machine: &mut Machine, room: Result<(), NoRoom>) {
    if room.is_err() {
        maps::tally(Tally::EditFailed);
        machine.drop_frame();
    }
}
