//! Drawing figures as bars, two to a row.

use svg::{
    Document,
    node::element::{Group, Line, Rectangle, Text},
};

use crate::report::{Figure, three_digits};

const PANEL_WIDTH: f64 = 460.0;
const LABEL_WIDTH: f64 = 190.0;
const LONGEST_BAR: f64 = 240.0;
const LINE: f64 = 19.0;

pub fn draw(figures: &[Figure]) -> String {
    let background = Rectangle::new().set("width", "100%").set("height", "100%");
    let mut document = Document::new().add(background.set("fill", "white"));
    let mut top = LINE;
    for row in figures.chunks(2) {
        for (figure, left) in row.iter().zip([10.0, 10.0 + PANEL_WIDTH]) {
            let place = format!("translate({left} {top})");
            document = document.add(panel(figure).set("transform", place));
        }
        top += LINE * row.iter().map(|figure| figure.series.len() + 3).max().unwrap_or(0) as f64;
    }
    let size = (0.0, 0.0, 2.0 * PANEL_WIDTH, top - LINE);
    document.set("viewBox", size).set("font-family", "sans-serif").set("font-size", 12).to_string()
}

/// Each bar is a median, and the line across its end is the range.
fn panel(Figure { work: (what, unit), series }: &Figure) -> Group {
    let most = series.iter().map(|(_, samples)| samples.quantile(1.0)).fold(1e-9, f64::max);
    let x = |value: f64| (LABEL_WIDTH + LONGEST_BAR * value.max(0.0) / most).round();
    let mut group = Group::new().add(Text::new(*what).set("font-weight", "bold"));
    let mut y = 0.0;
    for (name, samples) in series {
        y += LINE;
        let [low, median, high] = [0.0, 0.5, 1.0].map(|share| x(samples.quantile(share)));
        let label = Text::new(name).set("x", LABEL_WIDTH - 6.0).set("text-anchor", "end");
        let bar = Rectangle::new().set("x", LABEL_WIDTH).set("width", median - LABEL_WIDTH);
        let colour = if name.starts_with("Tidegate") { "#2a6fb0" } else { "#9db2c4" };
        let range = Line::new().set("x1", low).set("x2", high).set("stroke", "black");
        group = group
            .add(label.set("y", y))
            .add(bar.set("y", y - 11.0).set("height", 14).set("fill", colour))
            .add(range.set("y1", y - 4.0).set("y2", y - 4.0));
    }
    let tick = |text: String, x: f64| Text::new(text).set("x", x).set("y", y + LINE);
    let last = tick(format!("{} {unit}", three_digits(most)), x(most)).set("text-anchor", "end");
    group.add(tick("0".into(), x(0.0)).set("fill", "#666")).add(last.set("fill", "#666"))
}
