//! Finding what an earlier agent has left running, to adopt it or to remove it.

use std::{
    fs,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use tracing::info;

use crate::{
    config::PrpConfig,
    kernel::{persistent_maps, preflight},
    link::{Attachment, Netlink, Segmenter, hooks},
    run_dir::{NameLock, Paths},
    state::{Changes, DataPlane, Journal, PrpPort, State},
};

/// A namespace's interfaces, and with them their programs, go a moment after its last process.
const NAMESPACE_EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// Where this process is, with the `persistent_maps` that it has.
pub fn local_data_plane(persistent_maps: Vec<(String, u32)>) -> Result<DataPlane> {
    let boot_id =
        fs::read_to_string("/proc/sys/kernel/random/boot_id").context("cannot read the boot id")?;
    let socket = UnixDatagram::unbound()?;
    let mut namespace = 0u64;
    let mut len = 8;
    // SAFETY: the kernel writes at most `len` bytes, which the value has.
    let asked = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut namespace).cast(),
            &raw mut len,
        )
    };
    Errno::result(asked).context("cannot tell the network namespace")?;
    Ok(DataPlane { boot_id: boot_id.trim().into(), namespace, persistent_maps })
}

/// The state of a data plane that was set up in this namespace, since this boot.
async fn read(paths: &Paths) -> Result<Option<State>> {
    let Some(state) = Journal::read(&paths.state())? else { return Ok(None) };
    let here = local_data_plane(Vec::new())?;
    if state.plane.boot_id != here.boot_id {
        return Ok(None);
    }
    if state.plane.namespace == here.namespace {
        return Ok(Some(state));
    }
    let gone = async {
        while persistent_maps::exist(&state.plane.persistent_maps) {
            tokio::time::sleep(NAMESPACE_EXIT_TIMEOUT / 30).await;
        }
    };
    if tokio::time::timeout(NAMESPACE_EXIT_TIMEOUT, gone).await.is_err() {
        bail!(
            "the data plane of {} is in another network namespace; run this there, or choose another --name",
            paths.name
        );
    }
    Ok(None)
}

/// What there is to go on with. Unless programs are still running, that is only what has to be
/// undone on the interfaces, and the state has no persistent maps.
pub async fn find(paths: &Paths, netlink: &Netlink) -> Result<State> {
    let Some(state) = read(paths).await? else { return Ok(State::default()) };
    for changes in state.attachments.iter().filter_map(|port| port.changes.as_ref()) {
        if hooks::filter_program(netlink, changes.ifindex)
            .await
            .ok()
            .flatten()
            .is_some_and(|id| changes.programs.contains(&id))
        {
            ensure!(
                preflight::can_adopt(),
                "adopting the data plane of {} takes CAP_SYS_ADMIN; or remove it with `tidegate stop`",
                paths.name
            );
            return Ok(state);
        }
    }
    info!("the last data plane of {} is gone, so this one starts empty", paths.name);
    Ok(State { attachments: state.attachments, ..State::default() })
}

/// Those of a data plane that keeps its ports.
pub fn prp_ports(state: &State) -> Vec<PrpConfig> {
    let mut stored = state.prp_ports.clone();
    stored.sort_by_key(|port| port.index);
    let config = |PrpPort { name, number, interfaces, .. }| PrpConfig {
        name,
        number: Some(number),
        interfaces,
    };
    stored.into_iter().map(config).collect()
}

/// Gives an interface back, unless another switch has taken it over.
pub async fn release(netlink: &Netlink, changes: Changes) -> Result<()> {
    let Some(interface) = netlink.interface_at(changes.ifindex).await? else { return Ok(()) };
    let filter = hooks::filter_program(netlink, interface.index).await?;
    if filter.is_none_or(|id| changes.programs.contains(&id))
        && let Ok(mut attachment) = Attachment::reserve(&interface)
    {
        attachment.changes = changes;
        attachment.detach(netlink).await;
    }
    Ok(())
}

/// `tidegate stop` for a switch that has no agent.
pub fn clean_up(paths: Paths) -> Result<()> {
    preflight::check_privileges()?;
    let lock = NameLock::acquire(paths)?;
    super::runtime()?.block_on(async {
        let netlink = Netlink::connect()?;
        for port in read(lock.paths()).await?.unwrap_or_default().attachments {
            if let Some(changes) = port.changes {
                release(&netlink, changes).await?;
            }
        }
        Segmenter::of(lock.paths()).remove(&netlink).await?;
        lock.remove_state()
    })
}
