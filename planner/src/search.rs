//! Dijkstra's search, for any label that never falls along a path.
//!
//! petgraph's own only adds costs up, and does not tell which of two parallel links it took.

use std::{cmp::Ordering, collections::BinaryHeap};

use petgraph::{EdgeType, Graph, graph::NodeIndex, visit::EdgeRef};

use crate::{Hop, Path};

/// The best path from one node to each other.
pub struct Tree<L> {
    source: usize,
    reached: Vec<Option<Arrival<L>>>,
}

#[derive(Clone, Copy)]
struct Arrival<L> {
    label: L,
    hops: usize,
    node: usize,
    by: Option<Hop>,
}

impl<L: Copy + PartialOrd> Tree<L> {
    /// `extend` gives the label after a hop, or nothing if the hop is barred.
    pub fn grow<N, E, D: EdgeType>(
        graph: &Graph<N, E, D>,
        source: usize,
        label: L,
        extend: impl Fn(L, Hop) -> Option<L>,
    ) -> Self {
        let mut reached = vec![None; graph.node_count()];
        let mut queue = BinaryHeap::from([Arrival { label, hops: 0, node: source, by: None }]);
        while let Some(arrival @ Arrival { label, hops, node, .. }) = queue.pop() {
            if reached[node].is_some() {
                continue;
            }
            reached[node] = Some(arrival);
            for edge in graph.edges(NodeIndex::new(node)) {
                let hop = Hop { link: edge.id().index(), from: node, to: edge.target().index() };
                if reached[hop.to].is_none()
                    && let Some(label) = extend(label, hop)
                {
                    queue.push(Arrival { label, hops: hops + 1, node: hop.to, by: Some(hop) });
                }
            }
        }
        Self { source, reached }
    }

    pub fn label(&self, node: usize) -> Option<L> {
        self.reached[node].map(|arrival| arrival.label)
    }

    pub fn path_to(&self, target: usize) -> Option<Path> {
        let last = self.reached[target]?.by;
        let mut hops: Vec<_> =
            std::iter::successors(last, |hop| self.reached[hop.from]?.by).collect();
        hops.reverse();
        Some(Path { source: self.source, hops })
    }
}

/// Reversed, since the heap gives out its greatest first.
impl<L: PartialOrd> Ord for Arrival<L> {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_label = other.label.partial_cmp(&self.label).unwrap_or(Ordering::Equal);
        by_label.then((other.hops, other.by).cmp(&(self.hops, self.by)))
    }
}

impl<L: PartialOrd> PartialOrd for Arrival<L> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<L: PartialOrd> PartialEq for Arrival<L> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<L: PartialOrd> Eq for Arrival<L> {}
