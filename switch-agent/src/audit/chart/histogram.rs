//! How many of a stream's frames had each delay, on a logarithmic scale.

use svg::node::element::{Group, Rectangle};

use super::{
    AuditedStream, BOTTOM, DelayRange, FAILED, LEFT, PASSED, RIGHT, TOP, WIDTH, caption,
    horizontal_axis, line, text,
};

pub fn draw(AuditedStream { config, distribution, .. }: &AuditedStream) -> Group {
    let mut panel = Group::new();
    let (Some((first, _)), Some((last, _))) =
        (distribution.bins().next(), distribution.bins().next_back())
    else {
        return panel.add(text(
            "No frame had a time.",
            WIDTH / 2.0,
            (TOP + BOTTOM) / 2.0,
            "middle",
        ));
    };

    let DelayRange { low, high, windows } =
        DelayRange::new(first, last + distribution.bin_width(), config.guard.windows);
    let x = |delay: i128| LEFT + (RIGHT - LEFT) * (delay - low) as f64 / (high - low) as f64;
    let most = distribution.bins().map(|(_, [passed, failed])| passed + failed).max().unwrap_or(1);
    let y =
        |count: u64| BOTTOM - (BOTTOM - TOP) * (1.0 + count as f64).ln() / (1.0 + most as f64).ln();

    for count in (0..=most.ilog10()).map(|power| 10u64.pow(power)) {
        panel = panel.add(line((LEFT, y(count)), (RIGHT, y(count)), "#ddd")).add(text(
            count.to_string(),
            LEFT - 6.0,
            y(count) + 4.0,
            "end",
        ));
    }
    for (start, [passed, failed]) in distribution.bins() {
        let width = (x(start + distribution.bin_width()) - x(start)).max(2.0);
        for (from, to, colour) in [(0, failed, FAILED), (failed, failed + passed, PASSED)] {
            if to > from {
                let bar = Rectangle::new()
                    .set("x", x(start))
                    .set("width", width * 0.9)
                    .set("fill", colour);
                panel = panel.add(bar.set("y", y(to)).set("height", y(from) - y(to)));
            }
        }
    }
    for (index, &(ref label, at)) in windows.iter().enumerate() {
        let row =
            windows[..index].iter().filter(|(_, other)| (x(at) - x(*other)).abs() < 160.0).count();
        let (side, anchor) = if x(at) > WIDTH - 160.0 { (-4.0, "end") } else { (4.0, "start") };
        panel = panel
            .add(line((x(at), TOP - 18.0), (x(at), BOTTOM), "black").set("stroke-dasharray", "4 3"))
            .add(text(label, x(at) + side, TOP - 7.0 + 14.0 * row as f64, anchor));
    }
    panel.add(horizontal_axis(low, high, x)).add(caption("frames"))
}
