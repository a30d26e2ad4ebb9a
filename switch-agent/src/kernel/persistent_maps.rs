//! The maps that outlive an agent: the counters, the FDB, and the states of streams and PRP nodes.
//!
//! New programs share them with the old, so nothing is missed while the ports change over.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData},
};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

/// Each map's name in the programs, and the one that the state file knows it by.
const NAMES: [(&str, &str); 7] = [
    ("COUNTERS", "COUNTERS"),
    ("LOSSES", "LOSSES"),
    ("PORT_COUNTS", "PORT_COUNTS"),
    ("FDB", "STATIONS"),
    ("STREAM_STATES", "STREAM_STATES"),
    ("TABLE_COUNTS", "TABLE_COUNTS"),
    ("EVENT_COUNTS", "TALLIES"),
];
/// The first programs had none of these. A data plane that lacks one gets it empty.
const LATER_NAMES: [&str; 8] = [
    "CONTINUITY",
    "POLICERS",
    "GENERATORS",
    "RECOVERIES",
    "PRP_NODES",
    "PRP_ALIASES",
    "PRP_PROXIED",
    "PRP_COUNTS",
];

/// Their names and ids.
pub fn list(ebpf: &Ebpf) -> Result<Vec<(String, u32)>> {
    let id = |(name, stored_name): (&str, &str)| {
        let Some(
            Map::ArrayOfMaps(map)
            | Map::HashMap(map)
            | Map::LruHashMap(map)
            | Map::PerCpuArray(map),
        ) = ebpf.map(name)
        else {
            bail!("{name} is missing");
        };
        Ok((stored_name.to_owned(), map.info()?.id()))
    };
    NAMES.into_iter().chain(LATER_NAMES.map(|name| (name, name))).map(id).collect()
}

/// Has `loader` use these maps, for as long as the result lives.
///
/// aya takes a map that exists only by its pin. So they are pinned in a file system that is mounted
/// nowhere, which works under `ip netns exec` too, and leaves nothing behind.
pub fn share(persistent_maps: &[(String, u32)], loader: &mut EbpfLoader<'_>) -> Result<OwnedFd> {
    let mount = || {
        let context = fsopen("bpf", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
    };
    let pins = mount().context("cannot make a BPF file system")?;
    let later = LATER_NAMES
        .into_iter()
        .filter(|name| persistent_maps.iter().any(|(known, _)| known == name))
        .map(|name| (name, name));
    for (name, stored_name) in NAMES.into_iter().chain(later) {
        let (_, id) =
            persistent_maps.iter().find(|(known, _)| known == stored_name).context(name)?;
        let path = std::path::PathBuf::from(format!("/proc/self/fd/{}/{name}", pins.as_raw_fd()));
        MapData::from_id(*id).with_context(|| format!("cannot open the map {name}"))?.pin(&path)?;
        loader.map_pin_path(name, path);
    }
    Ok(pins)
}

/// Whether any programs are still using them.
pub fn exist(persistent_maps: &[(String, u32)]) -> bool {
    persistent_maps.iter().any(|&(_, id)| MapData::from_id(id).is_ok())
}
