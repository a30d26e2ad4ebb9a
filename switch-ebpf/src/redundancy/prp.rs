//! PRP at ingress (IEC 62439-3, 4.2): removing the trailer, the node table, and the duplicate
//! discard.

use switch_common::{
    maps::Port,
    packet::PrpTrailer,
    protocol::{ETH_HEADER_LEN, eth_type},
    redundancy::{
        ENTRY_FORGET_TIME_NS, Outcome,
        prp::{Alias, NodeKey, Supervision},
    },
};

use crate::{
    context::{Context, Redundancy},
    hook::{Hook, Tc},
    kernel::{Verifier, expose},
    maps::{self, PORTS},
    shared::project,
    subprogram::{verified_alone, verified_alone_on},
};

/// Makes a frame from the `member` one from its PRP port: without the trailer, and from its node's
/// own address. This comes before the headers are copied.
#[inline(always)]
pub fn receive(hook: Tc, context: &mut Context, member: &Port) -> bool {
    context.redundancy.functions = Redundancy::PRP;
    context.redundancy.lan = member.number % 2;
    context.redundancy.prp_slot = member.prp.into();
    remove_trailer(hook, context)
}

verified_alone_on!(
    fn remove_trailer(hook: Tc, context: &mut Context) -> bool {
        let redundancy = &mut context.redundancy;
        let Some(port) = PORTS.get(redundancy.prp_slot) else { return false };
        context.packet.key.in_port = port.number;
        let mut header = [0; 8];
        redundancy.has_trailer = false;
        let Some(trailer) = hook.load(6, &mut header).then(|| find_trailer(hook, header)).flatten()
        else {
            return true;
        };
        let [address @ .., _, _] = header;
        redundancy.has_trailer = true;
        redundancy.prp_sequence = trailer.sequence;
        redundancy.is_marked_lan_b = trailer.is_lan_b;
        redundancy.source = NodeKey { port: port.number, address, padding: 0 };
        redundancy.node = redundancy.source;
        if let Some(alias) = maps::prp_alias(&redundancy.source).map(|alias| alias.read())
            && alias.holds()
        {
            redundancy.node.address = alias.address;
            if !hook.store(6, &redundancy.node.address, 6, 0) {
                return false;
            }
        }
        // The kernel trims no frame whose transport header lies past the new end, and on a veth it
        // keeps the wrong offset that Linux's PRP gives to ARP. The trailer then stays, as padding.
        hook.set_len(hook.len().wrapping_sub(PrpTrailer::LEN));
        true
    }
);

/// `header` is the source address and the type after it.
#[inline(always)]
fn find_trailer(hook: Tc, header: [u8; 8]) -> Option<PrpTrailer> {
    let has_inner_tag = eth_type::is_vlan(u16::from_be_bytes([header[6], header[7]]));
    let lsdu_len = hook.len().checked_sub(ETH_HEADER_LEN + if has_inner_tag { 4 } else { 0 })?;
    let mut bytes = [0; PrpTrailer::LEN];
    // A frame that stands for several segments has none, whatever it ends in.
    let is_loaded = hook.segment_len() == 0
        && lsdu_len >= PrpTrailer::LEN
        && hook.load(hook.len().wrapping_sub(PrpTrailer::LEN), &mut bytes);
    // The size has to be exact, or a frame could lose its end. Only a second tag may count either way.
    let size = usize::from(u16::from_be_bytes([bytes[2], bytes[3]]));
    let is_exact = has_inner_tag || (size ^ lsdu_len) & 0xfff == 0;
    (is_loaded && is_exact).then(|| PrpTrailer::parse(bytes, lsdu_len))?
}

/// Sets the frame's outcome. In doubt it passes, since a duplicate does less harm than a loss.
#[inline(always)]
pub fn discard_duplicate(context: &mut Context) {
    let is_supervision = Supervision::is_type_of(&context.packet);
    let lan = context.redundancy.lan as usize % 2;
    if !context.redundancy.has_trailer {
        if let Some(counts) = maps::prp_counts(context.packet.key.in_port) {
            let counts = project!(counts.lans[lan]);
            project!(counts.singly_attached).atomic_add(1);
        }
    } else if has_returned(context) {
        return context.redundancy.reception.outcome = Outcome::Duplicate;
    } else if !context.ingress.is_ptp {
        // PTP skips the discard, since each LAN has its own delay (IEC 62439-3, annex A).
        if is_supervision {
            supervise(context);
        }
        record_copy(context);
    }
    if is_supervision {
        context.redundancy.reception.outcome = Outcome::Duplicate;
    }
}

#[inline(always)]
fn is_on_wrong_lan(redundancy: &Redundancy) -> bool {
    u32::from(redundancy.is_marked_lan_b) != redundancy.lan
}

/// Where the two LANs are connected, each of our own copies comes back on the other one.
#[inline(always)]
fn has_returned(context: &Context) -> bool {
    let has_returned = is_on_wrong_lan(&context.redundancy)
        && maps::prp_generator(&context.redundancy.source).is_some_and(|host| {
            context.ingress.coarse_time <= project!(host.time).read() + ENTRY_FORGET_TIME_NS
        });
    if has_returned && let Some(counts) = maps::prp_counts(context.packet.key.in_port) {
        project!(counts.returned).atomic_add(1);
        project!(counts.returned_at).write(context.ingress.coarse_time);
    }
    has_returned
}

verified_alone!(
    fn record_copy(context: &mut Context) {
        let Some(node) = maps::prp_node_or_new(&context.redundancy.node) else {
            return count_unchecked(context);
        };
        let redundancy = &mut context.redundancy;
        redundancy.is_copy = true;
        redundancy.failed_port = context.packet.key.in_port;
        redundancy.reception.sequence = redundancy.prp_sequence;
        redundancy.reception.path = redundancy.lan;
        expose(redundancy);
        let is_on_wrong_lan = is_on_wrong_lan(redundancy);
        // SAFETY: the closure uses no other handle of the node.
        unsafe {
            node.locked(
                #[inline(always)]
                |node| {
                    node.receive_in_steps::<Verifier>(&mut redundancy.reception, is_on_wrong_lan)
                },
            )
        };
    }
);

#[inline(always)]
fn count_unchecked(context: &Context) {
    let Some(counts) = maps::prp_counts(context.packet.key.in_port) else { return };
    let redundancy = &context.redundancy;
    let lan = redundancy.lan as usize % 2;
    project!(counts.unchecked).atomic_add(1);
    let counts = project!(counts.lans[lan]);
    project!(counts.received).atomic_add(1);
    project!(counts.late).atomic_add(redundancy.reception.verdict.is_loss().into());
    project!(counts.wrong_lan).atomic_add(is_on_wrong_lan(redundancy).into());
}

verified_alone!(
    /// Notes that the node which a supervision frame names is alive on this LAN.
    fn supervise(context: &mut Context) {
        let Some(Supervision { node: address, red_box }) = Supervision::parse(&context.packet)
        else {
            return;
        };
        let named = NodeKey { address, ..context.redundancy.source };
        let is_proxied = red_box != [0; 6] && red_box != address;
        if !is_proxied {
            context.redundancy.node = named;
            learn_alias(context);
        }
        let Some(node) = maps::prp_node_or_new(&named) else { return };
        let lan = context.redundancy.lan as usize % 2;
        let heard = project!(node.lans[lan]);
        project!(heard.supervised_at).write(context.ingress.coarse_time);
        if project!(node.first_supervised_at).read() == 0 {
            project!(node.first_supervised_at).write(context.ingress.coarse_time);
        }
        project!(node.red_box).copy_from(&red_box);
    }
);

verified_alone!(
    /// A node that speaks for itself from another address has a second one.
    fn learn_alias(context: &mut Context) {
        let Redundancy { source, node, lan, is_marked_lan_b, .. } = &context.redundancy;
        if source.address == node.address {
            return maps::remove_prp_alias(source);
        }
        let known_lans = maps::prp_alias(source).map_or(0, |alias| project!(alias.lans).read());
        let lans = known_lans | 1 << u8::from(*is_marked_lan_b);
        let alias = Alias { time: context.ingress.coarse_time, address: node.address, lans };
        if !maps::set_prp_alias(source, &alias) || known_lans != 0 {
            return;
        }
        // Until now that address has passed for a node that is on one LAN only.
        let lan = *lan as usize % 2;
        let Some(earlier) = maps::prp_node(source) else { return };
        let path = project!(earlier.history.paths[lan]);
        let copies = project!(path.received).read();
        maps::remove_prp_node(source);
        if let Some(node) = maps::prp_node_or_new(node) {
            // SAFETY: the closure uses no other handle of the node.
            unsafe {
                node.locked(
                    #[inline(always)]
                    |node| node.absorb(lan as u32, copies),
                )
            };
        }
    }
);
