//! Drawing each stream's delays: as a histogram, and over time.

mod histogram;
mod over_time;

use svg::{
    Document,
    node::element::{Group, Line, Rectangle, Text},
};
use switch_common::guard::Windows;

use super::AuditedStream;
use crate::{
    clock_trouble::exactly,
    config::units::{round_up, show_nanos, show_signed_nanos},
};

const WIDTH: f64 = 860.0;
const PLOT_HEIGHT: f64 = 205.0;
const PANEL_HEIGHT: f64 = 2.0 * PLOT_HEIGHT + 80.0;
const LEFT: f64 = 110.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = 215.0;
/// Those with the most failures are drawn, since a viewer would not open thousands.
const MAX_PANELS: usize = 100;

const PASSED: &str = "#2a6fb0";
const FAILED: &str = "#d9541e";
const MISSING: &str = "#7b3294";
const FAINT: &str = "#666";

fn text(content: impl Into<String>, x: f64, y: f64, anchor: &str) -> Text {
    Text::new(content).set("x", x.round()).set("y", y.round()).set("text-anchor", anchor)
}

fn line(from: (f64, f64), to: (f64, f64), colour: &str) -> Line {
    Line::new()
        .set("x1", from.0)
        .set("y1", from.1)
        .set("x2", to.0)
        .set("y2", to.1)
        .set("stroke", colour)
}

/// What a plot's vertical axis measures.
fn caption(content: &str) -> Text {
    text(content, LEFT - 6.0, TOP - 12.0, "end").set("fill", FAINT)
}

pub fn draw(streams: &[AuditedStream]) -> String {
    let mut chosen: Vec<_> = streams.iter().collect();
    let mut footer =
        "Delay from sending to arrival. Blue passed, orange failed, and purple marks a gap."
            .to_owned();
    if chosen.len() > MAX_PANELS {
        chosen.sort_by_key(|stream| {
            std::cmp::Reverse(stream.state.verdicts[1..4].iter().sum::<u64>())
        });
        chosen.truncate(MAX_PANELS);
        footer += &format!(" {MAX_PANELS} of {} streams.", streams.len());
    }
    let height = PANEL_HEIGHT * chosen.len() as f64 + 20.0;
    let mut document = Document::new()
        .set("viewBox", (0.0, 0.0, WIDTH, height))
        .set("width", WIDTH)
        .set("height", height)
        .set("font-family", "sans-serif")
        .set("font-size", 13)
        .add(Rectangle::new().set("width", "100%").set("height", "100%").set("fill", "white"));
    for (index, stream) in chosen.into_iter().enumerate() {
        document = document.add(
            panel(stream).set("transform", format!("translate(0 {})", PANEL_HEIGHT * index as f64)),
        );
    }
    document.add(text(footer, LEFT, height - 16.0, "start").set("fill", FAINT)).to_string()
}

fn panel(stream: &AuditedStream) -> Group {
    let AuditedStream { config, state, .. } = stream;
    let or_more = if stream.status(0, 0).problems.is_empty() { "" } else { " or more" };
    let Windows { skew, hard, idle } = config.guard.windows;
    let windows = [("skew", skew), ("idle", idle), ("hard", hard)].into_iter();
    let windows = windows.filter(|&(_, window)| window != 0 && window != Windows::UNLIMITED);
    let windows: Vec<_> =
        windows.map(|(name, window)| format!("{name} {}", show_nanos(window))).collect();
    let [passed, early, hard, idle, untimed] = state.verdicts;
    let summary = format!(
        "{passed} passed, {early} early, {hard} hard, {idle} idle, {untimed} untimed, {}{or_more} missing",
        state.sequence.missing
    );
    let panel = Group::new()
        .add(
            text(&config.name, LEFT, 24.0, "start").set("font-size", 16).set("font-weight", "bold"),
        )
        .add(text(summary, LEFT, 43.0, "start").set("fill", FAINT))
        .add(text(windows.join(", "), RIGHT, 24.0, "end").set("fill", FAINT));
    let over_time = over_time::draw(stream).set("transform", format!("translate(0 {PLOT_HEIGHT})"));
    panel.add(histogram::draw(stream)).add(over_time)
}

/// A stream's delays, and the windows that are near enough not to squeeze them.
struct DelayRange {
    low: i128,
    high: i128,
    /// Each window's label, and where it ends.
    windows: Vec<(String, i128)>,
}

impl DelayRange {
    fn new(first: i128, last: i128, Windows { skew, hard, idle }: Windows) -> Self {
        let margin = (last - first).max(5000);
        let near = first - margin..last + margin;
        let is_near = |at: i128| near.contains(&at) || first >= 0 && (0..=20 * last).contains(&at);
        let windows = [("skew", -i128::from(skew)), ("idle", idle.into()), ("hard", hard.into())];
        let label = |(name, at): (&str, i128)| {
            (format!("{name} {}", show_nanos(at.unsigned_abs() as u64)), at)
        };
        let windows: Vec<_> = windows
            .into_iter()
            .filter(|&(_, at)| is_near(at) && (at != 0 || near.contains(&0)))
            .map(label)
            .collect();
        let low = windows.iter().map(|(_, at)| *at).fold(first, i128::min);
        let high = windows.iter().map(|(_, at)| *at).fold(last, i128::max);
        let padding = (high - low).max(5000) / 20;
        Self { low: low - padding, high: high + padding, windows }
    }
}

/// Round times from `low` to `high`, at most about `most` of them, with their labels.
fn ticks(low: i128, high: i128, most: i128) -> impl Iterator<Item = (i128, String)> {
    let step = i128::from(round_up(((high - low) / most) as u64));
    // Far from zero, the ticks count from the first, which has to be given in full.
    let is_far = low.abs().max(high.abs()) / step > 999;
    let first = (low - 1).div_euclid(step) * step + step;
    let narrow = |nanos: i128| nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    let label = move |tick| match is_far {
        true if tick == first => exactly(narrow(tick)),
        true => format!("+{}", show_signed_nanos(narrow(tick - first))),
        false => show_signed_nanos(narrow(tick)),
    };
    let all = (0..).map(move |index| first + index * step);
    all.take_while(move |&tick| tick <= high).map(move |tick| (tick, label(tick)))
}

fn horizontal_axis(low: i128, high: i128, x: impl Fn(i128) -> f64) -> Group {
    let axis = Group::new().add(line((LEFT, BOTTOM), (RIGHT, BOTTOM), "black"));
    ticks(low, high, 7).fold(axis, |axis, (tick, label)| {
        let mark = line((x(tick), BOTTOM), (x(tick), BOTTOM + 5.0), "black");
        axis.add(mark).add(text(label, x(tick), BOTTOM + 19.0, "middle"))
    })
}
