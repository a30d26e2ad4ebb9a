//! PRP and IEEE 802.1CB: what failing cables lose, what elimination costs, and the rate against Linux's.

mod cost;
mod failures;
pub mod linux;

use anyhow::Result;

use crate::{Setup, report::Report};

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    failures::round(setup, report)?;
    cost::round(setup, report)
}
