//! Putting the programs on an interface's hooks, and taking them off.
//!
//! Both go by netlink and not by a BPF link: that needs no pin to outlive the agent, and for TC it
//! is the only way before Linux 6.6.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use aya::programs::loaded_programs;
use futures_util::TryStreamExt;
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

use super::netlink::{Netlink, to_io};
use crate::kernel::{TC_PROGRAM, XDP_PROGRAM};

const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
const INGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_INGRESS };

/// Whether the program with this id is a Tidegate's.
pub fn is_tidegate_xdp(id: u32) -> bool {
    loaded_programs()
        .flatten()
        .any(|program| program.id() == id && program.name_as_str() == Some(XDP_PROGRAM))
}

fn clsact(index: u32) -> TcMessage {
    let mut qdisc = TcMessage::with_index(index as i32);
    (qdisc.header.parent, qdisc.header.handle) =
        (TcHandle::CLSACT, TcHandle { major: u16::MAX, minor: 0 });
    qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
    qdisc
}

/// The id of a filter's program, if that is a Tidegate's.
fn tidegate_program(filter: &TcMessage) -> Option<u32> {
    let name = TcOption::Bpf(TcFilterBpfOption::ProgName(TC_PROGRAM.into()));
    let options = filter.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Options(options) if options.contains(&name) => Some(options),
        _ => None,
    })?;
    options.iter().find_map(|option| match option {
        TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => Some(*id),
        _ => None,
    })
}

impl Netlink {
    /// Replaces the native XDP program, or with `None` removes it.
    pub(super) async fn set_xdp(
        &self,
        index: u32,
        program: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        let details = vec![
            LinkXdp::Fd(program.map_or(-1, |fd| fd.as_raw_fd())),
            LinkXdp::Flags(XDP_FLAGS_DRV_MODE),
        ];
        self.set(
            LinkUnspec::new_with_index(index)
                .append_extra_attribute(LinkAttribute::Xdp(details))
                .build(),
        )
        .await
    }

    pub(super) async fn has_clsact(&self, index: u32) -> io::Result<bool> {
        let is_it = |qdisc: &TcMessage| {
            qdisc.header.index == index as i32 && qdisc.header.parent == TcHandle::CLSACT
        };
        Ok(self.qdiscs().await?.iter().any(is_it))
    }

    pub(super) async fn add_clsact(&self, index: u32) -> io::Result<()> {
        match self
            .request(Request::NewQueueDiscipline(clsact(index)), NLM_F_CREATE | NLM_F_EXCL)
            .await
        {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            added => added,
        }
    }

    /// Leaves the qdisc if somebody else has put a filter on it since.
    pub(super) async fn remove_unused_clsact(&self, index: u32) -> io::Result<()> {
        let egress = self
            .route
            .traffic_filter(index as i32)
            .get()
            .egress()
            .execute()
            .try_collect::<Vec<_>>();
        if self.has_clsact(index).await?
            && self.ingress_filters(index).await?.is_empty()
            && egress.await.map_err(to_io)?.is_empty()
        {
            self.request(Request::DelQueueDiscipline(clsact(index)), 0).await?;
        }
        Ok(())
    }

    /// Adds our filter ahead of all others, or replaces the one that a dead agent left.
    pub(super) async fn add_filter(&self, index: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        let mut filter = TcMessage::with_index(index as i32);
        // Priority zero has the kernel choose one.
        (filter.header.parent, filter.header.info) =
            (INGRESS, (libc::ETH_P_ALL as u16).to_be().into());
        if let Some(stale) = self
            .ingress_filters(index)
            .await?
            .into_iter()
            .find(|filter| tidegate_program(filter).is_some())
        {
            filter.header = stale.header;
        }
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
            TcFilterBpfOption::ProgName(TC_PROGRAM.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        filter.attributes = vec![
            TcAttribute::Kind(TcFilterBpf::KIND.into()),
            TcAttribute::Options(options.map(TcOption::Bpf).into()),
        ];
        self.request(Request::NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_REPLACE).await
    }

    /// The id of the program in a Tidegate's filter.
    pub async fn filter_program(&self, index: u32) -> io::Result<Option<u32>> {
        Ok(self.ingress_filters(index).await?.iter().find_map(tidegate_program))
    }

    pub(super) async fn remove_filter(&self, index: u32, ours: &[u32]) -> io::Result<()> {
        let is_our_filter =
            |filter: &TcMessage| tidegate_program(filter).is_some_and(|id| ours.contains(&id));
        for mut filter in self.ingress_filters(index).await?.into_iter().filter(is_our_filter) {
            filter.attributes = vec![TcAttribute::Kind(TcFilterBpf::KIND.into())];
            self.request(Request::DelTrafficFilter(filter), 0).await?;
        }
        Ok(())
    }

    async fn ingress_filters(&self, index: u32) -> io::Result<Vec<TcMessage>> {
        self.route
            .traffic_filter(index as i32)
            .get()
            .ingress()
            .execute()
            .try_collect()
            .await
            .map_err(to_io)
    }
}
