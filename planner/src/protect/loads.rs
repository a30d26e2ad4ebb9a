//! What routes put on the links.

use std::collections::BTreeMap;

use super::{Routes, request::Problem};
use crate::{Hop, error::listed};

/// The solver fills a link to within this share of its capacity.
const SLACK: f64 = 1e-7;

pub struct Loads<'a> {
    problem: &'a Problem<'a>,
    /// By hop, and by the index of the pool of capacity.
    rates: BTreeMap<(Hop, usize), f64>,
}

impl<'a> Loads<'a> {
    pub(super) fn of(problem: &'a Problem, routes: &[Routes]) -> Self {
        let mut loads = Self { problem, rates: BTreeMap::new() };
        routes
            .iter()
            .zip(problem.demands)
            .for_each(|(routes, demand)| _ = loads.add(routes, demand.rate));
        loads
    }

    fn pools(&self) -> &'static [[bool; 2]] {
        self.problem.rules.backup_capacity.pools()
    }

    /// The hop's capacity, if `rate` is above it.
    fn exceeded(&self, hop: Hop, rate: f64) -> Option<f64> {
        self.problem
            .network
            .link(hop.link)
            .capacity
            .filter(|capacity| rate > capacity * (1.0 + SLACK))
    }

    /// Returns whether the routes fit.
    pub fn add(&mut self, routes: &Routes, rate: f64) -> bool {
        let mut fits = true;
        for (pool, counted) in self.pools().iter().enumerate() {
            let routes = routes.both().into_iter().zip(counted).filter(|(_, counted)| **counted);
            for (hop, share) in routes.flat_map(|(route, _)| route.shares()) {
                *self.rates.entry((hop, pool)).or_default() += share * rate;
                fits &= self.exceeded(hop, self.rates[&(hop, pool)]).is_none();
            }
        }
        fits
    }

    /// Whether either route could take `hop`.
    pub fn has_room(&self, hop: Hop, rate: f64) -> bool {
        let load = |pool| self.rates.get(&(hop, pool)).unwrap_or(&0.0);
        (0..self.pools().len()).all(|pool| self.exceeded(hop, load(pool) + rate).is_none())
    }

    /// The hops that carry too much, each with its load and its capacity.
    pub fn excesses(&self) -> BTreeMap<Hop, (f64, f64)> {
        let mut excesses = BTreeMap::new();
        for (&(hop, _), &rate) in &self.rates {
            if let Some(capacity) = self.exceeded(hop, rate) {
                let (load, _) = excesses.entry(hop).or_insert((rate, capacity));
                *load = rate.max(*load);
            }
        }
        excesses
    }

    pub fn describe(&self) -> String {
        let name = |node| self.problem.network.node(node).name();
        let rate = |bits: f64| match bits < 1e3 {
            true => format!("{}", (bits * 1e6).round() / 1e6),
            false => notation::units::show_rate(bits.round() as u64),
        };
        listed(self.excesses().into_iter().map(|(hop, (load, capacity))| {
            format!(
                "the link from {} to {} has capacity {} and would need {}",
                name(hop.from),
                name(hop.to),
                rate(capacity),
                rate(load)
            )
        }))
    }
}
