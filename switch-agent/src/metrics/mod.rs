//! The switch's status, for Prometheus.

mod redundancy;

use std::fmt;

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::MetricType,
    registry::Registry,
};
use switch_common::guard::{DELAY_BOUNDS, Verdict};

use crate::{
    liveness::{Counts, State},
    status::{PortCondition, PortStatus, Status, StreamStatus},
};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn encode(status: Status) -> String {
    let mut registry = Registry::with_prefix("tidegate");
    let mut out = String::new();
    registry.register_collector(Box::new(status));
    text::encode(&mut out, &registry).expect("a string takes all that is written to it");
    out
}

type Labels<'a> = Vec<(&'a str, &'a str)>;

fn family<'a>(
    encoder: &mut DescriptorEncoder<'_>,
    kind: MetricType,
    (name, help): (&str, &str),
    samples: impl IntoIterator<Item = (Labels<'a>, u64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    samples.into_iter().try_for_each(|(labels, value)| {
        let mut sample = family.encode_family(&labels)?;
        match kind {
            MetricType::Counter => sample.encode_counter::<NoLabelSet, _, u64>(&value, None),
            _ => sample.encode_gauge(&(value as i64)),
        }
    })
}

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        use MetricType::{Counter, Gauge};
        let encoder = &mut encoder;
        let sizes = [("flows", self.flows), ("groups", self.groups), ("meters", self.meters)];
        family(
            encoder,
            Gauge,
            ("entries", "Flows, groups and meters."),
            sizes.map(|(kind, size)| (vec![("kind", kind)], size as u64)),
        )?;
        let controllers = self.controllers.iter().map(|each| {
            (vec![("target", &*each.target), ("role", &*each.role)], each.connected.into())
        });
        family(
            encoder,
            Gauge,
            ("controller_connected", "Whether the controller is connected."),
            controllers,
        )?;
        let stopped = self.controllers.iter().map(|each| {
            (vec![("target", &*each.target)], each.loss_reports_stopped.is_some().into())
        });
        let about = ("controller_reports_stopped", "Whether it did not tolerate a loss report.");
        family(encoder, Gauge, about, stopped)?;
        let counters = self.counters.named();
        let counters = counters.iter().map(|(name, count)| (vec![("event", &**name)], *count));
        family(encoder, Counter, ("events", "The counters of `tidegate show`."), counters)?;
        encode_health(encoder, self)?;
        let ports: Vec<_> = self.ports_and_members().collect();
        encode_ports(encoder, &ports)?;
        encode_liveness(encoder, &ports)?;
        redundancy::encode_prp(encoder, &self.prp)?;
        redundancy::encode_frer(encoder, &self.streams)?;
        encode_streams(encoder, &self.streams)?;
        encode_delays(encoder, &self.streams)
    }
}

fn encode_health(encoder: &mut DescriptorEncoder<'_>, status: &Status) -> fmt::Result {
    use MetricType::{Counter, Gauge};
    let about = "Whether the switch and its ports have no problem.";
    let mut healthy = encoder.encode_descriptor("healthy", about, None, Gauge)?;
    healthy.encode_gauge(&i64::from(status.healthy))?;
    let count = |sentences: fn(&PortCondition) -> usize| {
        let ports = status.port_conditions();
        ports.map(move |(name, port)| (vec![("port", name)], sentences(port) as u64))
    };
    let about = ("port_problems", "Reasons why the port may fail at its work.");
    family(encoder, Gauge, about, count(|port| port.problems.len()))?;
    let about = ("port_warnings", "Other things that suffer from its being a port.");
    family(encoder, Gauge, about, count(|port| port.warnings.len()))?;
    let repairs = status.port_conditions().flat_map(|(name, port)| {
        let repairs = port.repairs.iter();
        repairs.map(move |(kind, &count)| (vec![("port", name), ("kind", &**kind)], count))
    });
    family(encoder, Counter, ("port_repairs", "What was put back on the port."), repairs)
}

fn encode_ports(encoder: &mut DescriptorEncoder<'_>, ports: &[&PortStatus]) -> fmt::Result {
    let up = ports.iter().map(|port| (vec![("port", &*port.name)], port.up.into()));
    family(
        encoder,
        MetricType::Gauge,
        ("port_up", "Whether the port and its carrier are up."),
        up,
    )?;
    let blocked = ports.iter().map(|port| (vec![("port", &*port.name)], port.blocked.into()));
    let about = ("port_blocked", "Whether the port is blocked for a loop.");
    family(encoder, MetricType::Gauge, about, blocked)?;
    let mut both_ways = |about, counts: fn(&PortStatus) -> [u64; 2]| {
        let samples = ports.iter().flat_map(|port| {
            let labels =
                ["rx", "tx"].map(|direction| vec![("port", &*port.name), ("direction", direction)]);
            labels.into_iter().zip(counts(port))
        });
        family(encoder, MetricType::Counter, about, samples)
    };
    both_ways(("port_packets", "Frames received and sent."), |port| {
        [port.rx_packets, port.tx_packets]
    })?;
    both_ways(("port_bytes", "Their bytes."), |port| [port.rx_bytes, port.tx_bytes])?;
    both_ways(("port_dropped", "Frames dropped."), |port| [port.rx_dropped, port.tx_dropped])
}

fn encode_liveness(encoder: &mut DescriptorEncoder<'_>, ports: &[&PortStatus]) -> fmt::Result {
    use MetricType::{Counter, Gauge};
    let live =
        ports.iter().filter_map(|port| Some((vec![("port", &*port.name)], port.live?.into())));
    family(encoder, Gauge, ("port_live", "Whether it is up, and neither blocked nor mute."), live)?;
    let sessions = || ports.iter().filter_map(|port| Some((&*port.name, port.liveness.as_ref()?)));
    let states = sessions().flat_map(|(name, session)| {
        State::ALL.map(|state| {
            (vec![("port", name), ("state", state.name())], (session.state == state).into())
        })
    });
    family(encoder, Gauge, ("port_liveness", "What the port's echoes have shown."), states)?;
    let mut each = |about, value: fn(Counts) -> u64| {
        let samples =
            sessions().map(|(name, session)| (vec![("port", name)], value(session.counts)));
        family(encoder, Counter, about, samples)
    };
    each(("port_echoes_sent", "BFD echoes sent."), |counts| counts.sent)?;
    each(("port_echoes_missed", "Those that did not return in time."), |counts| counts.missed)?;
    each(("port_liveness_failures", "How often the port turned mute."), |counts| counts.failures)
}

fn encode_streams(encoder: &mut DescriptorEncoder<'_>, streams: &[StreamStatus]) -> fmt::Result {
    use MetricType::{Counter, Gauge};
    let verdicts = streams.iter().flat_map(|stream| {
        let labels = (0..).map(|verdict| {
            vec![("stream", &*stream.name), ("verdict", Verdict::from(verdict).name())]
        });
        stream.verdicts().into_iter().zip(labels).map(|(count, labels)| (labels, count))
    });
    family(encoder, Counter, ("stream_frames", "Frames by verdict."), verdicts)?;
    let mut each = |kind, about, value: fn(&StreamStatus) -> u64| {
        family(
            encoder,
            kind,
            about,
            streams.iter().map(|stream| (vec![("stream", &*stream.name)], value(stream))),
        )
    };
    each(Counter, ("stream_missing", "Frames reported missing."), |stream| {
        stream.missing_reported
    })?;
    each(Counter, ("stream_unsized_outages", "Outages of unknown size."), |stream| {
        stream.unsized_outages
    })?;
    each(Counter, ("stream_unchecked", "Frames that were not checked for gaps."), |stream| {
        stream.unchecked
    })?;
    each(Gauge, ("stream_shared", "Whether several publishers feed it."), |stream| {
        stream.shared.into()
    })?;
    each(Counter, ("stream_silences", "Outages."), |stream| stream.silence)?;
    each(Gauge, ("stream_silent", "Whether it is silent now."), |stream| stream.silent.into())?;
    each(Gauge, ("stream_clock_trouble", "Whether a clock seems wrong."), |stream| {
        stream.clock_trouble.is_some().into()
    })
}

fn encode_delays(encoder: &mut DescriptorEncoder<'_>, streams: &[StreamStatus]) -> fmt::Result {
    let help = "From a frame's send time to its arrival.";
    let mut family =
        encoder.encode_descriptor("stream_delay_seconds", help, None, MetricType::Histogram)?;
    for (name, histogram) in
        streams.iter().filter_map(|stream| Some((&*stream.name, stream.histogram.as_ref()?)))
    {
        let bucket = |bound: Option<i64>| {
            let count = histogram
                .buckets
                .iter()
                .find(|bucket| bucket.up_to_ns == bound)
                .map_or(0, |bucket| bucket.count);
            (bound.map_or(f64::INFINITY, |nanos| nanos as f64 / 1e9), count)
        };
        let buckets: Vec<_> =
            DELAY_BOUNDS.into_iter().map(Some).chain([None]).map(bucket).collect();
        let sum = histogram.sum_ns as f64 / 1e9;
        let count = buckets.iter().map(|(_, count)| count).sum();
        family
            .encode_family(&[("stream", name)])?
            .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
    }
    Ok(())
}
