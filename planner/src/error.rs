//! Why a request has no answer.

/// An answer, or why there is none.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a request has no answer. Nodes and links are given by their names.
#[derive(Debug, thiserror::Error, PartialEq)]
#[expect(missing_docs, reason = "each message says it")]
pub enum Error {
    #[error(
        "{wanted} controllers are asked for, but there have to be from 1 to {candidates}, the nodes that may take one"
    )]
    Candidates { wanted: usize, candidates: usize },
    #[error("the controllers have room for {room} switches, which is {} short of {switches}", switches - room)]
    Room { room: usize, switches: usize },
    #[error("once one has failed, the other controllers have room for {room} switches, which is {} short of {switches}", switches - room)]
    SpareRoom { room: usize, switches: usize },
    #[error("not every switch can reach a controller that has room for it")]
    Unreachable,
    #[error(
        "switch {switch} alone causes {load} packet-ins a second, and a controller takes {capacity}"
    )]
    Overloaded { switch: String, load: f64, capacity: f64 },
    #[error("the switches form {groups} groups, but there are only {controllers} controllers")]
    TooManyGroups { groups: usize, controllers: usize },
    #[error("no path leads from {from} to {to}")]
    NoPath { from: String, to: String },
    #[error("{demand} cannot be protected: every path crosses {elements}")]
    Unprotectable { demand: String, elements: String },
    #[error("the demands do not fit: {0}")]
    Short(String),
    #[error("link {0} has no capacity, which the metric needs")]
    UnknownCapacity(String),
    #[error("node {0} has no domain")]
    NoDomain(String),
    #[error("no answer was found within the time limit, nor a proof that there is none")]
    OutOfTime,
    #[error(
        "no quick answer fits the capacities, and the exact model would have {size} variables, where {limit} is the limit"
    )]
    TooLarge { size: usize, limit: usize },
    #[error("the solver failed: {0}")]
    Solver(String),
}

/// The first few `items`, and how many more there are.
pub(crate) fn listed(items: impl IntoIterator<Item = String>) -> String {
    const SHOWN: usize = 6;
    let mut items = items.into_iter();
    let shown = items.by_ref().take(SHOWN).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
