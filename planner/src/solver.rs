//! Integer programs, which HiGHS solves.
//!
//! It is given no solution to start from. Version 1.16 carries one through its presolve wrongly, and
//! can then call a worse solution optimal.

use std::{collections::HashMap, time::Duration};

use good_lp::{Constraint, Expression, ProblemVariables, SolverModel, Variable, variable};
use highs::{HighsModelStatus as Status, HighsSolutionStatus};

use crate::{Budget, Error, Result};

/// The solver's tolerances are absolute, so every objective is scaled to about this.
const SCALE: f64 = 1e4;

/// A program that is being written down.
#[derive(Default)]
pub struct Program {
    variables: ProblemVariables,
    constraints: Vec<Constraint>,
}

pub type Values = HashMap<Variable, f64>;

pub struct Outcome {
    /// The best solution that was found.
    pub values: Option<Values>,
    /// Whether there is no better one; or none at all, if none was found.
    pub proven: bool,
    /// No solution is below this.
    pub bound: f64,
}

impl Program {
    pub fn binary(&mut self) -> Variable {
        self.variables.add(variable().binary())
    }

    pub fn up_to(&mut self, most: f64) -> Variable {
        self.variables.add(variable().clamp(0, most))
    }

    pub fn require(&mut self, constraint: Constraint) {
        self.constraints.push(constraint);
    }

    /// Finds any solution.
    pub fn satisfy(self, budget: Budget) -> Result<Outcome> {
        self.minimise(Expression::default(), 1.0, budget)
    }

    /// `magnitude` is roughly what the `objective` will come to.
    pub fn minimise(
        self,
        objective: Expression,
        magnitude: f64,
        budget: Budget,
    ) -> Result<Outcome> {
        let undecided = Ok(Outcome { values: None, proven: false, bound: 0.0 });
        if budget.is_spent() {
            return undecided;
        }
        // It looks at the clock only between steps, and a step can take seconds.
        let limit = budget.left().map(|left| left.mul_f64(0.9));
        budget.wait_for(move || self.solve(objective, magnitude, limit)).unwrap_or(undecided)
    }

    fn solve(
        self,
        objective: Expression,
        magnitude: f64,
        limit: Option<Duration>,
    ) -> Result<Outcome> {
        let failed = |why: &dyn std::fmt::Debug| Error::Solver(format!("{why:?}"));
        let scale = if magnitude > 0.0 { SCALE / magnitude } else { 1.0 };
        let columns: Vec<_> =
            self.variables.iter_variables_with_def().map(|(variable, _)| variable).collect();
        let problem = self.variables.minimise(objective * scale).using(good_lp::highs);
        let mut model =
            problem.with_all(self.constraints).try_into_inner().map_err(|error| failed(&error))?;
        model.set_option("threads", 1);
        model.set_option("mip_rel_gap", 0.0);
        model.set_option("mip_feasibility_tolerance", 1e-8);
        if let Some(limit) = limit {
            model.set_option("time_limit", limit.as_secs_f64());
        }
        let solved = model.try_solve().map_err(|error| failed(&error))?;
        let (proven, bound) = match solved.status() {
            Status::Optimal => (true, solved.objective_value()),
            Status::Infeasible | Status::UnboundedOrInfeasible => {
                return Ok(Outcome { values: None, proven: true, bound: f64::INFINITY });
            }
            Status::ReachedTimeLimit => {
                (false, solved.double_info_value(c"mip_dual_bound").unwrap_or(0.0))
            }
            other => return Err(failed(&other)),
        };
        let found = solved.primal_solution_status() == HighsSolutionStatus::Feasible;
        let values = found.then(|| {
            columns.into_iter().zip(solved.get_solution().columns().iter().copied()).collect()
        });
        Ok(Outcome { values, proven, bound: bound / scale })
    }
}
