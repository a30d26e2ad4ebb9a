//! What goes into the controller and comes out of it. These are plain data, without behaviour.

pub mod cluster;
pub mod east_west;
pub mod event;
pub mod findings;
pub mod request;
pub mod switch;

use std::sync::Arc;

use bytes::Bytes;

use self::{
    event::Event,
    request::{Refusal, Request},
    switch::ChannelId,
};
use crate::{
    address::Name,
    config::{Config, Declaration},
    state::{RouteId, Segment},
    topology::SplitJob,
};

/// Something that has happened outside the controller.
pub enum Input {
    /// The controller's deadline has come.
    Tick,
    /// A switch has connected from this address.
    Connected(ChannelId, String),
    /// A switch has sent these whole OpenFlow messages.
    Messages(ChannelId, Vec<Bytes>),
    /// A switch's connection has ended, for this reason.
    Disconnected(ChannelId, String),
    /// A client of the API asks for a change. The number comes back in the [`Output::Answer`].
    Request(u64, Request),
    /// The result of an [`Output::Solve`].
    Solved(RouteId, Option<Segment>),
    Cluster(cluster::Input),
    Domain(east_west::Input),
    /// The configuration has been read again, and checked.
    Reload(Box<Config>),
    /// A flow that the API had declared to an earlier run.
    Declare(Arc<Declaration>),
    /// Something has failed for this reason, or with `None` has succeeded.
    Failure(Subject, Option<String>),
}

/// What can fail, and then stays a problem.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Reload,
    /// Writing to it.
    StateDir,
    /// Admitting a flow that has no client to tell.
    Flow(Name),
    /// Connecting to it.
    Instance(Name),
}

/// Something that the shell has to do for the controller.
pub enum Output {
    /// There are bytes to send on this connection.
    Wake(ChannelId),
    /// Send these last bytes, and close the connection.
    Close(ChannelId, Bytes),
    Event(Event),
    Answer(u64, Result<(), Refusal>),
    /// Run the solver on another thread, since it may take seconds.
    Solve(RouteId, Box<SplitJob>),
    Cluster(cluster::Output),
    Domain(east_west::Output),
    /// The controller cannot go on, for this reason.
    Fatal(String),
}
