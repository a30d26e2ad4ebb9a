//! Finding the streams in a capture, and writing a configuration for them.
//!
//! The capture is read several times: for its [`flows`], for the [`senders`] in those, and then by
//! `audit`, until no stream's [`draft`] reports a false loss in it.

mod draft;
mod flows;
mod guess;
mod interarrival;
mod rates;
mod selector;
mod senders;
mod sequence;
mod windows;

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use self::{draft::Draft, flows::Flows, senders::Senders};
use crate::{
    audit::Audit,
    capture::{self, Captured, Clocks, Outcome},
    config::{PortConfig, Room, StreamConfig},
};

/// Fewer frames than this say too little of a stream's timing.
const MIN_FRAMES: u64 = 5;
/// A draft is measured at most twice, fitted twice and given up once.
const MAX_AUDITS: usize = 6;

/// A capture that can be read more than once.
pub struct Learner<'a> {
    pub path: &'a Path,
    /// The capture point that `--interface` chooses.
    pub interface: Option<&'a str>,
    pub clocks: Clocks,
}

pub struct Learned {
    /// `None` if there is no stream.
    pub configuration: Option<String>,
    pub outcome: Outcome,
}

impl Learner<'_> {
    pub fn learn(&self) -> Result<Learned> {
        let mut flows = Flows::default();
        let mut outcome = self.read(u64::MAX, |frame| flows.add(frame));
        let mut senders = Senders::new(&flows, self.clocks);
        self.read(flows.frames, |frame| senders.add(frame));
        let ignored = flows.ignored + senders.ignored;
        if ignored != 0 {
            outcome.notes.push(format!(
                "it has too many senders, and {ignored} frames of the later ones were ignored"
            ));
        }

        let mut drafts = senders.drafts();
        let found = drafts.len();
        let mut room = Room::default();
        drafts.retain(|draft| draft.config().is_ok_and(|config| room.take(&config).is_ok()));
        if drafts.len() < found {
            outcome
                .notes
                .push(format!("a switch has room for {} of its {found} streams", drafts.len()));
        }
        self.audit_until_clean(&mut drafts, flows.frames)?;

        let heading = format!(
            "# Learned from {} frames. Each window leaves room above the worst that was seen there;\n\
             # tighten it to what the application needs.\n",
            flows.frames
        );
        let streams: String = drafts.iter().map(Draft::to_string).collect();
        Ok(Learned { configuration: (!drafts.is_empty()).then(|| heading + &streams), outcome })
    }

    fn audit_until_clean(&self, drafts: &mut Vec<Draft>, frames: u64) -> Result<()> {
        for audits in 0.. {
            ensure!(audits < MAX_AUDITS, "the capture keeps changing; learn from a copy of it");
            let streams: Result<Vec<StreamConfig>, _> = drafts.iter().map(Draft::config).collect();
            let streams =
                streams.map_err(|fault| anyhow!("a learned stream is not valid: {fault}"))?;
            let mut audit = Audit::new(streams, PortConfig::default(), self.clocks);
            self.read(frames, |frame| audit.add(frame));

            let mut statuses = audit.finish(Vec::new()).streams.into_iter();
            let mut has_changed = false;
            drafts.retain_mut(|draft| {
                let status = statuses.next().filter(|status| status.verdicts() != [0; 6]);
                has_changed |=
                    status.as_ref().is_some_and(|status| draft.revise(status, &self.clocks));
                status.is_some()
            });
            if !has_changed {
                break;
            }
        }
        Ok(())
    }

    /// Each pass takes the `frames` of the first, since the file may still be growing. So only the
    /// first pass's outcome matters.
    fn read(&self, mut frames: u64, mut visit: impl FnMut(&Captured<'_>)) -> Outcome {
        capture::read_file(self.path, self.interface, |frame| {
            if let Some(rest) = frames.checked_sub(1) {
                frames = rest;
                visit(frame);
            }
            Ok(())
        })
    }
}
