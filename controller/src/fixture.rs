//! What the components' tests share: a context with a ring of switches, and ways to look at commands.
//!
//! Port 1 of each switch leads to hosts. Port 2 leads to port 3 of the next switch.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Duration};

use bytes::BytesMut;
use openflow::{Message, split_frame};
use testbed::emulated::{Emulated, Reaction};

use crate::{
    address::{Dpid, Mac, Name, Port},
    command::{Command, Commands},
    config::{Config, Declaration},
    context::Context,
    messages::switch::{SwitchCommand, WantedRole},
    routing::Routing,
    state::{Change, Host, Link, PortInfo, Route, RouteId, Switch},
    topology::Topology,
};

pub const CAPACITY: f64 = 1e9;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn port(switch: u64, number: u32) -> Port {
    Dpid(switch).port(number)
}

/// Of the host at that switch.
pub fn mac(switch: u64) -> Mac {
    Mac([2, 0, 0, 0, 0, switch as u8])
}

pub fn address(switch: u64) -> IpAddr {
    [10, 0, 0, switch as u8].into()
}

/// A flow from host 1 to host 2, or with a `deadline` among its `keys` a stream.
pub fn declaration(name: &str, keys: &str) -> Arc<Declaration> {
    let toml = format!("name = '{name}'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\n{keys}");
    Declaration::parse(&toml, keys.contains("deadline")).unwrap().into()
}

/// The commands that a call gives.
pub fn commands<T>(call: impl FnOnce(&mut Commands) -> T) -> Vec<Command> {
    let mut out = Commands::default();
    call(&mut out);
    out.drain().collect()
}

/// Makes the changes among `commands`, and returns the other commands.
pub fn apply(cx: &mut Context, commands: Vec<Command>) -> Vec<Command> {
    let other = |command| match command {
        Command::Write(change, _) | Command::Apply(change) => {
            cx.apply(change);
            None
        }
        other => Some(other),
    };
    commands.into_iter().filter_map(other).collect()
}

/// An instance named `a`, which knows of no switch.
pub fn empty(config: Config) -> Context {
    Context::new(config, name("a"), 1, Duration::from_secs(1_700_000_000))
}

/// Delivers the messages between a channel and its switch until both are quiet.
pub fn exchange(
    cx: &mut Context,
    id: u64,
    switch: &mut Emulated,
    mut reactions: Vec<Reaction>,
) -> Vec<Command> {
    commands(|out| {
        loop {
            let mut sent = BytesMut::from(cx.switches.transmit(id));
            while let Some((header, bytes)) = split_frame(&mut sent).unwrap() {
                reactions.extend(switch.handle(id, header.xid, Message::decode(&bytes).unwrap()));
            }
            if reactions.is_empty() {
                return;
            }
            for reaction in reactions.drain(..) {
                if let Reaction::Send(_, xid, message) = reaction {
                    cx.switches.receive(id, &message.encode(xid).unwrap(), cx.now, &cx.state, out);
                }
            }
        }
    })
}

/// Does the handshake with a switch, on the channel with this `id`.
pub fn connect(cx: &mut Context, id: u64, dpid: u64) -> Emulated {
    let mut switch = Emulated::new(dpid, 3, true);
    cx.switches.accept(id, format!("192.0.2.{id}:1"), cx.now);
    let hello = switch.connect(id);
    exchange(cx, id, &mut switch, vec![hello]);
    switch
}

pub fn tell(cx: &mut Context, dpid: u64, command: SwitchCommand) -> Vec<Command> {
    commands(|out| cx.switches.execute(Dpid(dpid), command, cx.now, out))
}

/// Connects a switch, and makes us its master.
pub fn serve(cx: &mut Context, dpid: u64) -> Emulated {
    let mut switch = connect(cx, dpid, dpid);
    tell(cx, dpid, SwitchCommand::KeepRole(WantedRole::SoleMaster));
    exchange(cx, dpid, &mut switch, Vec::new());
    assert!(cx.switches.begin_serving(Dpid(dpid)));
    switch
}

/// Switches 1 to 4, which we serve, each with one host.
pub fn ring(config: Config) -> Context {
    let mut cx = empty(config);
    for dpid in 1..=4 {
        serve(&mut cx, dpid);
        let info = PortInfo { name: String::new(), speed: CAPACITY, is_settled: true };
        let ports = BTreeMap::from([1, 2, 3].map(|number| (number, info.clone())));
        let switch =
            Switch { name: format!("s{dpid}"), control_delay: 1.0, ports, ..Switch::default() };
        cx.apply(Change::Switch(Dpid(dpid), Some(switch)));
        let ends = [port(dpid, 2), port(dpid % 4 + 1, 3)];
        for (from, to) in ends.into_iter().zip(ends.into_iter().rev()) {
            let link = Link { from, domain: None, is_heard: true, delay: 1.0, order: dpid };
            cx.apply(Change::Link(to, Some(link)));
        }
        let host = Host::new(port(dpid, 1), vec![address(dpid)]);
        cx.apply(Change::Host(mac(dpid), Some(host)));
    }
    cx.topology = Topology::new(&cx.state, &cx.config, &cx.topology);
    cx.topology.extend_tree();
    cx
}

/// Stores a flow with its route, as if that were installed.
pub fn add_flow(cx: &mut Context, flow: Arc<Declaration>) -> RouteId {
    let id = RouteId::Flow(flow.name.clone());
    cx.apply(Change::Flow(flow.name.clone(), Some(flow)));
    let mut routing = Routing::new(cx, fastrand::Rng::with_seed(1));
    routing.review(id.clone());
    let Some(Command::Install { version, .. }) =
        commands(|out| routing.review_next(cx, |_| false, out)).pop()
    else {
        panic!("{id} has no route: {:?}", routing.problem(&id));
    };
    let route = Route { current: *version, transition: None, serial: 0, reroute: None };
    cx.apply(Change::Route(id.clone(), Some(route.into())));
    id
}
