//! Keeping the [`Segmenter`] there for as long as the switch needs it.

use std::{rc::Rc, time::Duration};

use tokio::time::{self, Instant};
use tracing::warn;

use super::{TICK_INTERVAL, shared::SharedSwitch};
use crate::{
    kernel::Programs,
    link::{Netlink, Segmenter},
    switch::SegmenterCondition,
};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct SegmenterWatch {
    segmenter: Segmenter,
    netlink: Netlink,
    programs: Programs,
    condition: SegmenterCondition,
    /// At the last check; `None` before the first.
    was_needed: Option<bool>,
}

impl SegmenterWatch {
    pub fn new(segmenter: Segmenter, netlink: Netlink, programs: Programs) -> Self {
        Self {
            segmenter,
            netlink,
            programs,
            condition: SegmenterCondition::default(),
            was_needed: None,
        }
    }

    /// Makes, repairs or removes it, and tells the switch how it stands.
    pub async fn check(&mut self, shared: &SharedSwitch) {
        let is_needed = shared.poll(|switch| switch.needs_segmenter());
        let was_working = self.condition.ifindex != 0;
        self.was_needed = Some(is_needed);
        let checked = async {
            if !is_needed {
                return self.segmenter.remove(&self.netlink).await.map(|()| None);
            }
            self.segmenter.ensure(&self.netlink, &self.programs.segment()?).await.map(Some)
        };
        let name = self.segmenter.name();
        match checked.await {
            Ok(ready) => {
                self.condition.problem = None;
                self.condition.ifindex = ready.as_ref().map_or(0, |ready| ready.ifindex);
                self.condition.dropped = ready.as_ref().map_or(0, |ready| ready.dropped);
                if was_working && ready.is_some_and(|ready| ready.was_changed) {
                    warn!("{name}, which segments offloaded frames, was changed; repaired");
                    self.condition.repairs += 1;
                }
            }
            Err(error) if is_needed => {
                let problem = format!(
                    "frames from hosts with offloads on may be dropped, since the interface {name} \
                     cannot be set up: {error:#}; remedy: remove the cause, or turn off those hosts' \
                     offloads and GRO on their ports"
                );
                if self.condition.problem.replace(problem.clone()).as_ref() != Some(&problem) {
                    warn!("{problem}");
                }
            }
            Err(error) => warn!("{error:#}"),
        }
        shared.poll(|switch| switch.handle_segmenter_checked(self.condition.clone()));
    }

    /// A stream that needs it can come at any time, from a controller or a reload.
    pub async fn follow(mut self, shared: Rc<SharedSwitch>) {
        let mut checked = Instant::now();
        loop {
            time::sleep(TICK_INTERVAL).await;
            let is_needed = shared.poll(|switch| switch.needs_segmenter());
            if self.was_needed != Some(is_needed)
                || is_needed && checked.elapsed() >= CHECK_INTERVAL
            {
                self.check(&shared).await;
                checked = Instant::now();
            }
        }
    }
}
