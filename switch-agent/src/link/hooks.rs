//! Putting the programs on an interface's hooks, and taking them off.
//!
//! Both go by netlink and not by a BPF link: that needs no pin to outlive the agent, and for TC it
//! is the only way before Linux 6.6.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use rtnetlink::{
    LinkUnspec,
    packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE},
    packet_route::{
        RouteNetlinkMessage as Request,
        link::{LinkAttribute, LinkXdp},
        tc::{
            TcAttribute, TcBpfFlags, TcFilterBpf, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
        },
    },
};

use super::{
    Netlink,
    bpf::{self, Direction, LoadedProgram},
    filters::{self, Filter, INGRESS, Move, Place},
    qdiscs, taprio,
};
use crate::kernel::{Program, TC_PROGRAM};

const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1 << 0;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

fn clsact(index: u32) -> TcMessage {
    let mut qdisc = TcMessage::with_index(index as i32);
    qdisc.header.parent = TcHandle::CLSACT;
    qdisc.header.handle = TcHandle { major: u16::MAX, minor: 0 };
    qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
    qdisc
}

/// Zero has the kernel choose a priority, or a handle.
pub(super) fn bpf_filter(
    index: u32,
    parent: u32,
    (priority, handle): (u16, u32),
    options: Vec<TcFilterBpfOption>,
) -> TcMessage {
    let mut filter = TcMessage::with_index(index as i32);
    filter.header.parent = parent.into();
    filter.header.handle = handle.into();
    filter.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter.attributes.push(TcAttribute::Kind(TcFilterBpf::KIND.into()));
    if !options.is_empty() {
        filter
            .attributes
            .push(TcAttribute::Options(options.into_iter().map(TcOption::Bpf).collect()));
    }
    filter
}

/// Attaches a native XDP program. Unless it `replaces`, it fails where there is one already.
pub(super) async fn attach_xdp(
    netlink: &Netlink,
    index: u32,
    program: BorrowedFd<'_>,
    replaces: bool,
) -> io::Result<()> {
    let flags = if replaces { 0 } else { XDP_FLAGS_UPDATE_IF_NOEXIST };
    set_xdp(netlink, index, program.as_raw_fd(), flags).await
}

pub(super) async fn detach_xdp(netlink: &Netlink, index: u32) -> io::Result<()> {
    set_xdp(netlink, index, -1, 0).await
}

async fn set_xdp(netlink: &Netlink, index: u32, fd: i32, flags: u32) -> io::Result<()> {
    let details = vec![LinkXdp::Fd(fd), LinkXdp::Flags(XDP_FLAGS_DRV_MODE | flags)];
    let link = LinkUnspec::new_with_index(index);
    netlink.set(link.append_extra_attribute(LinkAttribute::Xdp(details)).build()).await
}

pub(super) async fn add_clsact(netlink: &Netlink, index: u32) -> io::Result<()> {
    match netlink
        .request(Request::NewQueueDiscipline(clsact(index)), NLM_F_CREATE | NLM_F_EXCL)
        .await
    {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
        Ok(()) => taprio::restart(netlink, index).await,
    }
}

/// Leaves the qdisc if somebody else has put a filter on it since.
pub(super) async fn remove_unused_clsact(netlink: &Netlink, index: u32) -> io::Result<()> {
    let qdiscs = qdiscs::list(netlink).await?;
    let mut is_unused = qdiscs.iter().any(|qdisc| qdisc.index == index && qdisc.kind == "clsact");
    for direction in [Direction::Ingress, Direction::Egress] {
        is_unused &= !filters::any_in_qdisc(netlink, index, direction).await?;
    }
    if is_unused {
        netlink.request(Request::DelQueueDiscipline(clsact(index)), 0).await?;
        taprio::restart(netlink, index).await?;
    }
    Ok(())
}

pub(super) async fn add_filter(
    netlink: &Netlink,
    index: u32,
    program: &Program,
    place: Move,
) -> io::Result<()> {
    match place {
        Move::ToPriority(priority) => set_filter(netlink, index, program, (priority, 0)).await,
        Move::ToTcx => {
            // Without this privilege the program could not be taken off again.
            LoadedProgram::open(program.id)?;
            bpf::attach_tcx(index, program.fd.as_fd(), None)
        }
    }
}

/// In one step, so that no frame passes by.
pub(super) async fn replace_filter(
    netlink: &Netlink,
    index: u32,
    program: &Program,
    old: &Filter,
) -> io::Result<()> {
    match old.place {
        Place::Tcx => bpf::attach_tcx(index, program.fd.as_fd(), Some(old.program)),
        Place::Qdisc { priority, handle } => {
            set_filter(netlink, index, program, (priority, handle)).await
        }
    }
}

pub(super) async fn set_filter(
    netlink: &Netlink,
    index: u32,
    program: &Program,
    at: (u16, u32),
) -> io::Result<()> {
    let options = vec![
        TcFilterBpfOption::ProgFd(program.fd.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(TC_PROGRAM.into()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let filter = bpf_filter(index, INGRESS, at, options);
    netlink.request(Request::NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_REPLACE).await
}

pub(super) async fn remove_filter(
    netlink: &Netlink,
    index: u32,
    filter: &Filter,
) -> io::Result<()> {
    match filter.place {
        Place::Tcx => bpf::detach_tcx(index, filter.program),
        Place::Qdisc { priority, handle } => {
            let filter = bpf_filter(index, INGRESS, (priority, handle), Vec::new());
            netlink.request(Request::DelTrafficFilter(filter), 0).await
        }
    }
}

/// The id of the program in a Tidegate's filter.
pub async fn filter_program(netlink: &Netlink, index: u32) -> io::Result<Option<u32>> {
    let filters = filters::list(netlink, index, Direction::Ingress).await?;
    Ok(filters.into_iter().find(Filter::is_tidegate).map(|filter| filter.program))
}
