//! Samples, their medians and spreads, and the targets that they are held against.

use std::fmt;

/// What is measured, and in which unit.
pub type Work = (&'static str, &'static str);

/// One value for each round.
#[derive(Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn quantile(&self, share: f64) -> f64 {
        quantile(&mut self.0.clone(), share)
    }
}

pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// The median, and the range.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, low, high] = [0.5, 0.0, 1.0].map(|share| three_digits(self.quantile(share)));
        if self.0.len() == 1 {
            f.write_str(&median)
        } else {
            write!(f, "{median} ({low}–{high})")
        }
    }
}

pub fn three_digits(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.clamp(0.0, 4.0) as usize)
}

pub struct Figure {
    pub work: Work,
    pub series: Vec<(String, Samples)>,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Report {
    pub figures: Vec<Figure>,
    targets: Vec<(String, Bound, Samples)>,
}

/// The item that `is_it` finds, which is first made if there is none.
fn find_or_add<T>(items: &mut Vec<T>, is_it: impl Fn(&T) -> bool, new: T) -> &mut T {
    let index = items.iter().position(is_it).unwrap_or_else(|| {
        items.push(new);
        items.len() - 1
    });
    &mut items[index]
}

impl Report {
    /// Notes this round's value, and returns it.
    pub fn add(&mut self, work: Work, series: &str, value: f64) -> f64 {
        let new = Figure { work, series: Vec::new() };
        let figure = find_or_add(&mut self.figures, |figure| figure.work == work, new);
        let new = (series.to_owned(), Samples::default());
        find_or_add(&mut figure.series, |(name, _)| name == series, new).1.0.push(value);
        value
    }

    /// This round's value.
    pub fn latest(&self, work: Work, series: &str) -> Option<f64> {
        let figure = self.figures.iter().find(|figure| figure.work == work)?;
        figure.series.iter().find(|(name, _)| name == series)?.1.0.last().copied()
    }

    /// Notes this round's value of something that has a target.
    pub fn hold(&mut self, what: &str, bound: Bound, value: f64) {
        let new = (what.to_owned(), bound, Samples::default());
        find_or_add(&mut self.targets, |(name, ..)| name == what, new).2.0.push(value);
    }

    pub fn markdown(&self) -> String {
        // Neighbours with the same series share a table.
        let same_series = |a: &Figure, b: &Figure| names(a) == names(b);
        let mut tables: Vec<_> = self.figures.chunk_by(same_series).map(figure_table).collect();
        if !self.targets.is_empty() {
            tables.push(table(&["Target", "Bound", "Measured", "Holds"], self.target_rows()));
        }
        tables.concat()
    }

    fn target_rows(&self) -> impl Iterator<Item = Vec<String>> {
        self.targets.iter().map(|(what, bound, samples)| {
            let (bound, holds) = match *bound {
                Bound::AtLeast(bound) => (format!("≥ {bound}"), samples.quantile(0.5) >= bound),
                Bound::AtMost(bound) => (format!("≤ {bound}"), samples.quantile(0.5) <= bound),
            };
            let holds = if holds { "yes" } else { "**no**" };
            vec![what.clone(), bound, samples.to_string(), holds.into()]
        })
    }
}

fn names(figure: &Figure) -> Vec<&str> {
    figure.series.iter().map(|(name, _)| name.as_str()).collect()
}

fn figure_table(figures: &[Figure]) -> String {
    let rows = figures.iter().map(|Figure { work: (what, unit), series }| {
        let values = series.iter().map(|(_, samples)| samples.to_string());
        [format!("{what}, {unit}")].into_iter().chain(values).collect()
    });
    table(&[vec![""], names(&figures[0])].concat(), rows)
}

fn table(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: String = rows.map(|row| format!("| {} |\n", row.join(" | "))).collect();
    format!("| {} |\n|{}\n{rows}\n", heading.join(" | "), "---|".repeat(heading.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_held_against_the_median() {
        let mut report = Report::default();
        for value in [0.5, 1234.4, 2.0] {
            report.add(("Rate", "Hz"), "Ours", value);
            report.hold("High", Bound::AtLeast(2.0), value);
            report.hold("Low", Bound::AtMost(1.0), value);
        }
        let markdown = report.markdown();
        assert!(markdown.contains("| Rate, Hz | 2.00 (0.500–1234) |"), "{markdown}");
        assert!(markdown.contains("| High | ≥ 2 | 2.00 (0.500–1234) | yes |"), "{markdown}");
        assert!(markdown.contains("| Low | ≤ 1 | 2.00 (0.500–1234) | **no** |"), "{markdown}");
    }
}
