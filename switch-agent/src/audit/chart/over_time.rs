//! A stream's delays and gaps over time: for each interval, a bar from the shortest to the longest.

use svg::node::element::{Group, Rectangle};

use super::{
    AuditedStream, BOTTOM, DelayRange, FAILED, FAINT, LEFT, MISSING, PASSED, RIGHT, TOP, WIDTH,
    caption, horizontal_axis, line, text, ticks,
};
use crate::loss_text::time_of_day;

/// So that a single frame can be seen.
const LEAST_SIZE: f64 = 3.0;

pub fn draw(AuditedStream { config, state, timeline, .. }: &AuditedStream) -> Group {
    let mut plot = Group::new();
    let Some((last, _)) = timeline.intervals().next_back() else { return plot };
    let end = i128::from(last) + i128::from(timeline.interval_len());
    let x = |time: i128| LEFT + (RIGHT - LEFT) * time as f64 / end as f64;
    let width = x(timeline.interval_len().into()) - LEFT;
    let bar = |start: u64, top: f64, bottom: f64, colour| {
        let height = (bottom - top).max(LEAST_SIZE);
        Rectangle::new()
            .set("x", x(start.into()))
            .set("y", (top + bottom - height) / 2.0)
            .set("width", width.clamp(LEAST_SIZE, 2.0 * LEAST_SIZE))
            .set("height", height)
            .set("fill", colour)
    };

    for (start, _) in timeline.intervals().filter(|(_, interval)| interval.missing > 0) {
        plot = plot.add(bar(start, TOP, BOTTOM, MISSING).set("opacity", 0.45));
    }
    let delays = state.delays.spread;
    if delays.count != 0 {
        let DelayRange { low, high, windows } =
            DelayRange::new(delays.min.into(), delays.max.into(), config.guard.windows);
        let y = |delay: i128| BOTTOM - (BOTTOM - TOP) * (delay - low) as f64 / (high - low) as f64;
        for (tick, label) in ticks(low, high, 5) {
            plot = plot.add(line((LEFT, y(tick)), (RIGHT, y(tick)), "#ddd")).add(text(
                label,
                LEFT - 6.0,
                y(tick) + 4.0,
                "end",
            ));
        }
        for (start, interval) in timeline.intervals() {
            for (spread, colour) in [(interval.passed, PASSED), (interval.failed, FAILED)] {
                if spread.count != 0 {
                    plot = plot.add(bar(start, y(spread.max.into()), y(spread.min.into()), colour));
                }
            }
        }
        for (column, (label, at)) in (0..).zip(windows) {
            plot = plot
                .add(line((LEFT, y(at)), (RIGHT, y(at)), "black").set("stroke-dasharray", "4 3"))
                .add(text(label, RIGHT - 100.0 * f64::from(column), y(at) - 4.0, "end"));
        }
        plot = plot.add(caption("delay"));
    }
    let began = time_of_day(timeline.start, 3);
    let unit = text(
        format!("time since its first frame, at {began}"),
        WIDTH / 2.0,
        BOTTOM + 38.0,
        "middle",
    );
    plot.add(horizontal_axis(0, end, x)).add(unit.set("fill", FAINT))
}
