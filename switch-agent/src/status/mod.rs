//! What `tidegate show --json` and `tidegate events --json` print. Scripts rely on these names.

mod redundancy;

use std::{
    collections::BTreeMap,
    time::{SystemTime, UNIX_EPOCH},
};

use openflow::tidegate::{LossFlags, LossReport};
use serde::{Deserialize, Serialize};

use switch_common::guard::{Continuity, DELAY_BOUNDS, Delays, Protocol, StreamState};

pub use self::redundancy::*;
use crate::{
    clock_trouble,
    config::{FailMode, Hook, LossForm, StreamConfig, port::Ptp},
    liveness,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub dpid: String,
    /// Whether `problems` is empty. An agent of the first release tells neither.
    #[serde(default)]
    pub healthy: bool,
    /// Its own and those of its ports, in sentences.
    #[serde(default = "unchecked")]
    pub problems: Vec<String>,
    pub fail_mode: FailMode,
    /// Whether it acts as a learning switch at this moment.
    pub standalone: bool,
    pub generation_id: Option<u64>,
    pub flows: usize,
    pub groups: usize,
    pub meters: usize,
    pub ports: Vec<PortStatus>,
    #[serde(default)]
    pub missing_ports: Vec<MissingPort>,
    #[serde(default)]
    pub prp: Vec<PrpStatus>,
    pub controllers: Vec<ControllerStatus>,
    pub streams: Vec<StreamStatus>,
    pub counters: Counters,
}

fn unchecked() -> Vec<String> {
    vec!["its agent is too old to check its ports; restart it".into()]
}

impl Status {
    /// Every port, and every interface of a PRP port.
    pub fn ports_and_members(&self) -> impl Iterator<Item = &PortStatus> {
        let members = self.prp.iter().flat_map(PrpStatus::lans).flat_map(|lan| &lan.port);
        self.ports.iter().chain(members)
    }

    /// Of every port, missing or not, after its name.
    pub fn port_conditions(&self) -> impl Iterator<Item = (&str, &PortCondition)> {
        let missing = self.missing_ports.iter().map(|port| (&*port.name, &port.condition));
        self.ports.iter().map(|port| (&*port.name, &port.condition)).chain(missing)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub number: u32,
    pub name: String,
    pub hook: Hook,
    pub up: bool,
    /// Whether it is up, and neither blocked nor mute. An older agent does not tell.
    #[serde(default)]
    pub live: Option<bool>,
    /// `None` if it sends no echoes.
    #[serde(default)]
    pub liveness: Option<LivenessStatus>,
    pub speed_bps: u64,
    pub shape_bps: Option<u64>,
    pub trunk: bool,
    #[serde(default)]
    pub ptp: Ptp,
    /// For a loop.
    #[serde(default)]
    pub blocked: bool,
    #[serde(flatten)]
    pub condition: PortCondition,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub rx_dropped: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub tx_dropped: u64,
}

/// A port's BFD echoes.
#[derive(Debug, Serialize, Deserialize)]
pub struct LivenessStatus {
    pub state: liveness::State,
    pub interval_ns: u64,
    pub set_by_controller: bool,
    #[serde(flatten)]
    pub counts: liveness::Counts,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PortCondition {
    pub optional: bool,
    /// Why it may fail at its work, in sentences.
    pub problems: Vec<String>,
    /// What else suffers from its being a port.
    pub warnings: Vec<String>,
    /// How often this agent has put each thing back.
    pub repairs: BTreeMap<String, u64>,
}

/// A port that has no interface at this moment.
#[derive(Debug, Serialize, Deserialize)]
pub struct MissingPort {
    pub number: u32,
    pub name: String,
    #[serde(flatten)]
    pub condition: PortCondition,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// An ordinary controller has only the first three fields, so a script can compare the whole entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct ControllerStatus {
    pub target: String,
    pub connected: bool,
    pub role: String,
    /// Whether it has connected to a listener, and has only watched so far.
    #[serde(default, skip_serializing_if = "is_default")]
    pub monitor: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub loss_reports: LossForm,
    /// Why it gets none, though it is configured to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub loss_reports_stopped: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StreamStatus {
    pub name: String,
    pub id: u32,
    pub passed: u64,
    pub early: u64,
    pub hard: u64,
    pub idle: u64,
    pub untimed: u64,
    #[serde(default)]
    pub excess: u64,
    pub silence: u64,
    pub missing: u64,
    /// Unlike `missing`, this never falls when a frame turns up after all.
    #[serde(skip)]
    pub missing_reported: u64,
    /// The least that each of these can have been is in `missing`.
    #[serde(default)]
    pub unsized_outages: u64,
    /// Frames that were not checked for gaps, since several publishers fed the stream.
    #[serde(default)]
    pub unchecked: u64,
    /// Whether they did so when its latest frame came.
    #[serde(default)]
    pub shared: bool,
    /// Why `missing` is not the whole truth, in sentences.
    #[serde(default)]
    pub problems: Vec<String>,
    pub silent: bool,
    /// `None` until a frame has had a time.
    pub histogram: Option<Histogram>,
    pub clock_trouble: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frer: Option<FrerStatus>,
}

/// How long after their send time the frames arrived.
#[derive(Debug, Serialize, Deserialize)]
pub struct Histogram {
    pub min_ns: i64,
    pub mean_ns: i64,
    pub max_ns: i64,
    pub sum_ns: i64,
    /// From the first that has frames to the last.
    pub buckets: Vec<Bucket>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Bucket {
    /// Included; `None` for no bound.
    pub up_to_ns: Option<i64>,
    pub count: u64,
}

impl StreamStatus {
    /// Its silence is as far as the frames tell: an outage that has not ended is left out.
    pub fn new(
        id: u32,
        config: &StreamConfig,
        state: &StreamState,
        continuity: &Continuity,
    ) -> Self {
        // A verdict that is being replaced on another CPU can be below zero for a moment.
        let [passed, early, hard, idle, untimed] =
            state.verdicts.map(|count| (count as i64).max(0) as u64);
        Self {
            name: config.name.clone(),
            id,
            passed,
            early,
            hard,
            idle,
            untimed,
            excess: 0,
            silence: state.outages,
            missing: state.sequence.missing,
            missing_reported: state.sequence.missing,
            unsized_outages: continuity.unsized_outages,
            unchecked: continuity.unchecked,
            shared: continuity.is_shared(state),
            problems: problems(config, continuity),
            silent: false,
            histogram: Histogram::new(&state.delays),
            clock_trouble: clock_trouble::diagnose(&config.guard, &state.failing),
            frer: None,
        }
    }

    /// In the order of [`Verdict`](switch_common::guard::Verdict).
    pub fn verdicts(&self) -> [u64; 6] {
        [self.passed, self.early, self.hard, self.idle, self.untimed, self.excess]
    }

    pub fn recovery(&self) -> Option<&RecoveryStatus> {
        if let Some(FrerStatus::Recover(recovery)) = &self.frer { Some(recovery) } else { None }
    }
}

fn problems(config: &StreamConfig, continuity: &Continuity) -> Vec<String> {
    let unsized_outages = match continuity.unsized_outages {
        0 => None,
        1 => Some("1 outage of unknown size: more frames may be missing than are counted".into()),
        count => Some(format!(
            "{count} outages of unknown size: more frames may be missing than are counted"
        )),
    };
    let shared = (continuity.unchecked != 0).then(|| {
        format!(
            "two or more publishers have fed it, so {} frames were not checked for gaps; {}",
            continuity.unchecked,
            how_to_part_publishers(config)
        )
    });
    unsized_outages.into_iter().chain(shared).collect()
}

pub fn how_to_part_publishers(config: &StreamConfig) -> String {
    let keys = match Protocol::from(config.guard.protocol) {
        Protocol::SampledValues => "sv_id, simulation or eth_src",
        Protocol::Goose => "gocb_ref, simulation or eth_src",
        Protocol::Avtp => "stream_id or eth_src",
        Protocol::Profinet => "frame_id or eth_src",
        Protocol::Rtp => "ssrc or address",
        Protocol::Synchrophasor => "idcode or address",
        Protocol::EtherNetIp => "connection_id",
        Protocol::Plain | Protocol::Iperf2 | Protocol::Twamp => "address or udp_src",
    };
    format!("give each a stream of its own, by {keys}")
}

impl Histogram {
    fn new(delays: &Delays) -> Option<Self> {
        let Delays { spread, sum, buckets } = delays;
        let used = buckets.iter().position(|&count| count != 0)?
            ..=buckets.iter().rposition(|&count| count != 0)?;
        let bucket =
            |index| Bucket { up_to_ns: DELAY_BOUNDS.get(index).copied(), count: buckets[index] };
        Some(Self {
            min_ns: spread.min,
            // The sum stops at the ends of its range, as it soon does if a clock is decades off.
            mean_ns: sum.checked_div(spread.count as i64)?.max(spread.min).min(spread.max),
            max_ns: spread.max,
            sum_ns: *sum,
            buckets: used.map(bucket).collect(),
        })
    }
}

/// `docs/commands.md` says what each of these counts.
#[derive(Debug, Serialize, Deserialize)]
pub struct Counters {
    pub no_stream: u64,
    pub ptp: u64,
    pub handed_to_tc: u64,
    pub no_such_port: u64,
    pub edit_failed: u64,
    pub out_of_steps: u64,
    pub packet_ins_shed: u64,
    pub messages_shed: u64,
    pub losses_unreported: u64,
    pub unstamped: u64,
    pub releases_shed: u64,
    pub drops_unsaved: u64,
    #[serde(default)]
    pub to_host: u64,
    #[serde(default)]
    pub repairs: u64,
    #[serde(default)]
    pub too_large: u64,
    #[serde(default)]
    pub no_scratch: u64,
    #[serde(default)]
    pub hairpin: u64,
    #[serde(default)]
    pub reports_sent_back: u64,
    #[serde(default)]
    pub echoes_answered: u64,
    #[serde(default)]
    pub echoes_ignored: u64,
    #[serde(default)]
    pub unsegmented: u64,
}

impl Counters {
    pub fn named(&self) -> BTreeMap<String, u64> {
        serde_json::to_value(self).and_then(serde_json::from_value).unwrap_or_default()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    /// When the agent passed it on, in seconds since 1970.
    pub time: f64,
    pub stream: String,
    pub stream_id: u32,
    pub port: u32,
    pub reason: String,
    pub count: u64,
    /// Whether `count` is only the least that an outage can have been.
    #[serde(default)]
    pub at_least: bool,
    pub lateness_ns: i64,
    pub sequence: Option<u64>,
    pub forwarded: bool,
    pub frame_len: u32,
    /// In hexadecimal.
    pub headers: String,
}

impl Event {
    pub fn new(report: &LossReport, time: SystemTime) -> Self {
        Self {
            time: time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            stream: report.stream.to_string(),
            stream_id: report.stream_id,
            port: report.port,
            reason: report.reason.name().into(),
            count: report.count,
            at_least: report.flags.contains(LossFlags::AT_LEAST),
            lateness_ns: report.lateness_ns,
            sequence: report.sequence(),
            forwarded: report.flags.contains(LossFlags::FORWARDED),
            frame_len: report.frame_len,
            headers: hex::encode(&report.headers),
        }
    }
}
