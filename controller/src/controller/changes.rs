//! Telling the components of each change to the state or the topology.
//!
//! Rules and events follow from a change in the same way whether it was made here or by another
//! instance. So a cluster needs no second path for replicating them.

use super::Controller;
use crate::{
    address::Mac,
    command::Commands,
    hosts,
    install::{liveness, tables},
    messages::event::Event,
    state::{Change, Direction, Host, Route, RouteId, Setting},
};

impl Controller {
    pub(super) fn apply(&mut self, change: Change, out: &mut Commands) {
        let cx = &mut self.cx;
        match cx.apply(change) {
            old @ (Change::Switch(..) | Change::Link(..)) => {
                self.topology_schedule.record_changed(cx, &old)
            }
            Change::Host(mac, old) => self.host_changed(mac, old.as_ref(), out),
            Change::Route(id, old) => self.route_changed(id, old.as_deref(), out),
            Change::Flow(name, _) => {
                self.streams.flow_changed(cx, &name);
                self.domains.network_changed();
                self.routing.review(RouteId::Flow(name));
            }
            Change::DomainSegment(id, _) => {
                for direction in [Direction::Forward, Direction::Back] {
                    self.routing.review(RouteId::Segment(id.clone(), direction));
                }
            }
            Change::Master(dpid, _) => {
                // Whatever we were, we were it in another generation.
                cx.switches.resign(dpid);
                self.cluster.master_changed(cx, dpid, out);
            }
            Change::Instance(..) => cx.membership.instances_changed(&cx.state, out),
            Change::Plan(..) | Change::Drain(..) => self.cluster.plan_soon(),
            Change::Setting(Setting::Secret, _)
                if let Some(secret) = cx.state.settings.get(&Setting::Secret) =>
            {
                self.discovery.set_secret(secret.as_bytes())
            }
            Change::Setting(..) | Change::DomainRoute(..) => {}
        }
    }

    fn host_changed(&mut self, mac: Mac, old: Option<&Host>, out: &mut Commands) {
        let new = self.cx.state.hosts.get(&mac);
        let is_only_answer = |(old, new): (&Host, &Host)| {
            old.answers != new.answers && *new == Host { answers: new.answers, ..old.clone() }
        };
        if old.zip(new).is_some_and(is_only_answer) {
            return;
        }
        for at in old.into_iter().chain(new).flat_map(Host::ports) {
            tables::program_host(&self.cx, at.switch, mac, out);
        }
        self.claims.host_changed(&self.cx, mac, old);
        self.routing.host_changed(&self.cx, mac, old);
        let addresses = new.map(|host| host.addresses.clone()).unwrap_or_default();
        out.publish(Event::Host { mac, at: new.map(|host| host.at), addresses });
    }

    fn route_changed(&mut self, id: RouteId, old: Option<&Route>, out: &mut Commands) {
        let new = self.cx.state.route(&id);
        if !self.installs.route_changed(&self.cx, &id, old, new, out) {
            self.routing.route_settled(&id);
        }
        if let (None, Some(new)) = (old, new) {
            self.cluster.route_added(&self.cx, &new.current);
        }
        Event::of_route(id, old, new).for_each(|event| out.publish(event));
    }

    pub(super) fn update_topology_if_due(&mut self) {
        if self.topology_schedule.is_rebuild_due(self.cx.now) {
            self.run(Self::rebuild_topology);
        }
        if self.topology_schedule.take_tree_extension(self.cx.now) {
            for dpid in self.cx.topology.extend_tree() {
                self.run(|it, out| tables::program_ports(&it.cx, dpid, &[], out));
                self.run(|it, out| it.discovery.record_switch(&it.cx, dpid, out));
            }
        }
    }

    /// Marks the switches that have no master, and unmarks those that have one again.
    pub(super) fn update_unmanaged(&mut self) {
        let cx = &mut self.cx;
        let switches = cx.state.switches.keys().copied().filter(|&dpid| !cx.has_master(dpid));
        if let Some(change) = cx.topology.unmanaged.update(&switches.collect(), cx.now) {
            self.routing.unmanaged_changed(cx, &change);
            self.topology_schedule.invalidate();
        }
    }

    /// For what cannot do with a topology that is a moment old.
    pub(super) fn update_topology_now(&mut self) {
        if self.topology_schedule.is_outdated() {
            self.run(Self::rebuild_topology);
        }
    }

    pub(super) fn rebuild_topology(&mut self, out: &mut Commands) {
        let cx = &mut self.cx;
        let topology = self.topology_schedule.rebuild(cx);
        let change = topology.changes_since(&cx.topology);
        let has_other_vlans = topology.vlans != cx.topology.vlans;
        cx.topology = topology;
        for dpid in cx.switches.served().filter(|_| has_other_vlans) {
            self.installs.program_switch(cx, dpid, out);
            self.routing.serving_began(cx, dpid);
        }
        for (&dpid, old_ports) in change.switches.iter().filter(|&(&dpid, _)| cx.serves(dpid)) {
            tables::program_ports(cx, dpid, old_ports, out);
            hosts::forget_hosts_on_links(cx, dpid, out);
            self.discovery.record_switch(cx, dpid, out);
        }
        for (links, up) in [(&change.lost_links, false), (&change.new_links, true)] {
            links
                .iter()
                .for_each(|link| out.publish(Event::Link { from: link.from, to: link.to, up }));
        }
        liveness::program(cx, out);
        self.routing.topology_changed(cx, &change);
        self.domains.network_changed();
    }
}
