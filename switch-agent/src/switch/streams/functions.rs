//! Watching the streams that are policed, generated or recovered.

use switch_common::{maps::Functions, redundancy::prp::member_of};
use tracing::{info, warn};

use super::{
    Entry, Streams,
    latent_errors::{LatentErrorDetector, Sample},
};
use crate::{
    pipeline::arena::Arena,
    status::{FrerStatus, PathStatus, RecoveryStatus},
    switch::ports::Ports,
};

impl Streams {
    /// Runs the latent error tests that are due, and logs what they change.
    pub fn test_for_latent_errors(&mut self, arena: &Arena) {
        for (&id, Entry { config, monitor, .. }) in &mut self.by_id {
            let detector = &mut monitor.latent_errors;
            if config.guard.functions & Functions::RECOVERY == 0 || !detector.is_due(arena.now) {
                continue;
            }
            let Some(recovery) = arena.datapath.redundancy().recovery(id) else { continue };
            let settings = &config.functions.recovery;
            let before = detector.problems();
            let sample = Sample::of(&recovery, settings, arena.now);
            detector.test(sample, settings.latent_error_difference, arena.now);
            let problems = detector.problems();
            for new in problems.iter().filter(|problem| !before.contains(problem)) {
                warn!("stream {}: {new}", config.name);
            }
            if problems.is_empty() && !before.is_empty() {
                info!("stream {}: its recovery works again", config.name);
            }
        }
    }
}

pub(super) fn excess(arena: &Arena, id: u32, entry: &Entry) -> u64 {
    let is_policed = entry.config.guard.functions & Functions::POLICING != 0;
    let policer = is_policed.then(|| arena.datapath.redundancy().policer(id)).flatten();
    policer.map_or(0, |policer| policer.excess)
}

pub(super) fn frer(arena: &Arena, ports: &Ports, id: u32, entry: &Entry) -> Option<FrerStatus> {
    let maps = arena.datapath.redundancy();
    match entry.config.guard.functions & !Functions::POLICING {
        Functions::GENERATION => Some(FrerStatus::Generate { generated: maps.generator(id)?.next }),
        Functions::RECOVERY => recovery(arena, ports, id, entry).map(FrerStatus::Recover),
        _ => None,
    }
}

fn recovery(arena: &Arena, ports: &Ports, id: u32, entry: &Entry) -> Option<RecoveryStatus> {
    let recovery = arena.datapath.redundancy().recovery(id)?;
    let settings = &entry.config.functions.recovery;
    let now = arena.now.as_nanos() as u64;
    let unsettled = recovery.unsettled(now);
    let used = recovery.paths.iter().enumerate().filter(|(_, path)| path.port != 0);
    let paths = used.map(|(index, path)| PathStatus {
        port: ports.prp_port_of(path.port).unwrap_or(path.port),
        lan: member_of(path.port).map(|(_, lan)| if lan == 0 { 'A' } else { 'B' }),
        vlan: path.vlan,
        received: recovery.history.paths[index].received,
        missing: recovery.history.missing(index, &unsettled),
        late: recovery.history.paths[index].late,
    });
    let detector @ LatentErrorDetector { resets, has_error, .. } = &entry.monitor.latent_errors;
    Some(RecoveryStatus {
        passed: recovery.passed,
        discarded: recovery.history.duplicates,
        rogue: recovery.rogue,
        out_of_order: recovery.out_of_order,
        lost: recovery.lost(settings, now),
        tagless: recovery.tagless,
        resets: recovery.resets(settings, now),
        latent_error_resets: *resets,
        latent_error: *has_error,
        problems: detector.problems(),
        paths: paths.collect(),
    })
}
