//! `tidegate trace`: its request, and its answer in words and as JSON.

mod frame;

use std::fmt;

pub use frame::{build, describe};
use openflow::port;
use serde::{Deserialize, Serialize};

use crate::config::units::show_nanos;

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub in_port: u32,
    #[serde(with = "hex")]
    pub frame: Vec<u8>,
    /// The time since it was sent, in place of the one that it carries.
    pub age_ns: Option<i64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Trace {
    pub steps: Vec<Step>,
    /// The ports that it leaves by, with the controllers as OpenFlow's number for them.
    pub outputs: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    Unjudged { why: String },
    Guard { stream: String, verdict: String, lateness_ns: i64, dropped: bool },
    Table { table: u32, rule: Option<Rule> },
    Meter { meter: u32 },
    Group { group: u32 },
    Normal,
    Output { port: u32, frame: String },
    Controller { reason: String, frame: String },
    Refused { port: u32 },
    Hairpin { port: u32 },
    NotReceived,
    Host,
    Echo,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rule {
    pub priority: u16,
    pub cookie: u64,
    #[serde(rename = "match")]
    pub fields: String,
    pub instructions: Vec<String>,
}

impl Trace {
    pub fn new(mut steps: Vec<Step>) -> Self {
        if !matches!(
            steps.first(),
            Some(Step::Unjudged { .. } | Step::Guard { .. } | Step::NotReceived)
        ) {
            steps.insert(0, Step::Unjudged { why: "it is not of a guarded priority".into() });
        }
        let outputs = steps.iter().filter_map(|step| match step {
            Step::Output { port, .. } => Some(*port),
            Step::Controller { .. } => Some(port::CONTROLLER),
            _ => None,
        });
        Self { outputs: outputs.collect(), steps }
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps.iter().try_for_each(|step| writeln!(f, "{step}"))?;
        let outputs: Vec<_> =
            self.outputs.iter().map(|&port| port::Name(port).to_string()).collect();
        match &outputs[..] {
            [] if self.steps.iter().any(|step| matches!(step, Step::Host)) => {
                write!(f, "result: left to the host")
            }
            [] if self.steps.iter().any(|step| matches!(step, Step::Echo)) => {
                write!(f, "result: kept from the flow tables")
            }
            [] => write!(f, "result: dropped"),
            outputs => write!(f, "result: output to {}", outputs.join(", ")),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unjudged { why } => write!(f, "guard: not judged, since {why}"),
            Self::Guard { stream, verdict, lateness_ns, dropped } => {
                write!(f, "guard: stream {stream}: {verdict}")?;
                if *lateness_ns != 0 {
                    write!(f, " by {}", show_nanos(lateness_ns.unsigned_abs()))?;
                }
                f.write_str(if *dropped { ", dropped" } else { "" })
            }
            Self::Table { table, rule: None } => write!(f, "table {table}: no match"),
            Self::Table { table, rule: Some(Rule { priority, cookie, fields, instructions }) } => {
                let instructions =
                    if instructions.is_empty() { "nothing".into() } else { instructions.join(" ") };
                write!(
                    f,
                    "table {table}: priority {priority}, cookie {cookie:#x}, {fields} -> {instructions}"
                )
            }
            Self::Meter { meter } => write!(f, "meter {meter}: taken to be within its rate"),
            Self::Group { group } => write!(f, "group {group}"),
            Self::Normal => write!(f, "normal: switched by its learned address, or flooded"),
            Self::Output { port, frame } => write!(f, "output {}: {frame}", port::Name(*port)),
            Self::Controller { reason, frame } => write!(f, "controller ({reason}): {frame}"),
            Self::Hairpin { port } => {
                write!(f, "no output to {}: only `in_port` sends a frame back", port::Name(*port))
            }
            Self::Refused { port } => {
                write!(
                    f,
                    "port {} is missing, down, set not to forward, or its MTU is too small",
                    port::Name(*port)
                )
            }
            Self::Echo => write!(f, "liveness: it has the address of BFD echoes"),
            Self::Host => write!(f, "host: its daemons get the frame as it arrived"),
            Self::NotReceived => write!(
                f,
                "not received: the port is down or set not to receive, or fragments are dropped"
            ),
        }
    }
}
