//! Carrying out the components' commands, most of which are a call to another component.

use super::Controller;
use crate::{
    address::Dpid,
    command::{Command, Commands},
    hosts,
    install::tables,
    messages::{
        Output, Subject,
        cluster::{self, Message},
        event::Event,
        request::{Client, Refusal},
        switch::{Barrier, SwitchCommand, SwitchEvent},
    },
    rules::Owner,
    state::{Change, RouteId},
};

impl Controller {
    /// Calls a component, and then carries out its commands, each with all that follows from it.
    pub(super) fn run<T>(&mut self, call: impl FnOnce(&mut Self, &mut Commands) -> T) -> T {
        let mut commands = self.spare_lists.pop().unwrap_or_default();
        let result = call(self, &mut commands);
        for command in commands.drain() {
            self.run_command(command);
        }
        self.spare_lists.push(commands);
        result
    }

    fn run_command(&mut self, command: Command) {
        self.run(|it, out| it.execute(command, out));
    }

    fn execute(&mut self, command: Command, out: &mut Commands) {
        let cx = &mut self.cx;
        match command {
            Command::Write(change, fence) => {
                self.run(|it, out| it.cluster.replicate(&it.cx, &change, fence, out));
                self.apply(change, out);
            }
            Command::Apply(change) => self.apply(change, out),
            Command::Reload(key) => self.cluster.replication().reload(&key, out),

            Command::Output(output) => self.outputs.push_back(output),
            Command::Publish(event) => {
                event.log(&cx.state);
                self.outputs.push_back(Output::Event(event));
            }
            Command::Warn(message) => {
                if let Some(message) = self.warnings.admit(&message, cx.now) {
                    out.publish(Event::Warning { message });
                }
            }
            Command::ToSwitch(dpid, command) => cx.switches.execute(dpid, command, cx.now, out),
            Command::FromSwitch(dpid, event) => self.handle_switch_event(dpid, event, out),
            Command::Broadcast(message) => {
                let sends = cx
                    .membership
                    .peers()
                    .map(|(peer, _)| cluster::Output::Send(peer.clone(), message.clone()));
                self.outputs.extend(sends.map(Output::Cluster));
            }

            Command::HandleLldp(at, tlvs) => self.discovery.handle_lldp(cx, at, &tlvs, out),
            Command::HandleLoopProbe(at, frame) => {
                self.discovery.handle_loop_probe(cx, at, &frame, out)
            }
            Command::LoopFound(at) => self.claims.loop_found(at),
            Command::CheckForLoop(at, vlan) => self.discovery.check_for_loop(cx, at, vlan, out),
            Command::Claim(claim) => self.claims.add(cx, *claim, out),
            Command::Search(address) => self.searches.search(cx, address, out),
            Command::ProgramHost(dpid, mac) => tables::program_host(cx, dpid, mac, out),

            Command::RouteFrame(id, frame) => {
                if let Some(frame) = self.installs.hold(&id, frame) {
                    self.routing.route_frame(cx, id, frame, out);
                }
            }
            Command::Admit(request, client) => {
                self.routing.admission().enqueue(cx, request, client, out)
            }
            Command::Answer(client, outcome) => self.answer(client, outcome, out),
            Command::LeaveOut(name, why) => self.failures.set(Subject::Flow(name), Some(why)),
            Command::Install { id, version, reroute, frame } => {
                self.installs.install(cx, id, *version, reroute, frame, out)
            }
            Command::ResumeInstall(id) => self.installs.resume(id),
            Command::InstallEnded(id) => self.routing.install_ended(&id),

            Command::SubmitAdmission(changes) => {
                self.cluster.replication().submit_admission(changes)
            }
            Command::AdmissionAnswered(outcome) => self.routing.admission().handle_outcome(outcome),
            Command::SetStoreReachable(is_reachable) => {
                cx.membership.set_store_reachable(is_reachable)
            }
            Command::ReviewMasters => {
                self.cluster.plan_soon();
                self.cluster.review_all(cx, out);
            }
            Command::ReplanMasters => self.cluster.plan_soon(),

            Command::RouteToDomain(hosts, frame) => self.domains.route_frame(cx, hosts, frame, out),
            Command::DeclareDomainFlow(ticket, hosts, flow) => {
                self.domains.declare_flow(cx, ticket, hosts, flow, out)
            }
        }
    }

    fn answer(&mut self, client: Client, outcome: Result<(), Refusal>, out: &mut Commands) {
        match (client, outcome) {
            (Client::Api(ticket), outcome) => out.output(Output::Answer(ticket, outcome)),
            (Client::DomainRoute(id), outcome) => {
                self.run(|it, out| it.domains.segment_decided(&it.cx, &id, outcome, out));
                self.domains.advance(&self.cx, out);
            }
            // Another instance has withdrawn it first.
            (Client::Config, Err(Refusal::Missing(_))) => {}
            (Client::Config, Err(refusal)) => {
                out.warn(format!("a flow of the configuration is left out: {}", refusal.message()))
            }
            (Client::Config, Ok(())) => {}
        }
    }

    fn handle_switch_event(&mut self, dpid: Dpid, event: SwitchEvent, out: &mut Commands) {
        let cx = &mut self.cx;
        match event {
            SwitchEvent::PacketIn { packet, was_held } => {
                self.packet_ins.handle(cx, dpid, &packet, was_held, out)
            }
            SwitchEvent::Connected | SwitchEvent::Disconnected => {
                cx.membership.channels_changed();
                self.discovery.channel_changed(cx, dpid);
                self.packet_ins.ports_changed(cx, dpid);
                self.cluster.channel_changed(cx, dpid, out);
            }
            SwitchEvent::PortsChanged => {
                self.packet_ins.ports_changed(cx, dpid);
                self.discovery.ports_changed(cx, dpid, out);
            }
            SwitchEvent::BecameEqual => self.cluster.became_equal(dpid, out),
            SwitchEvent::NewerGeneration(seen) => {
                self.cluster.handle_newer_generation(cx, dpid, seen)
            }

            SwitchEvent::BarrierReply(Barrier::Handshake) => {}
            SwitchEvent::BarrierReply(Barrier::TablesRead) => self.begin_serving(dpid, out),
            SwitchEvent::BarrierReply(Barrier::Handover) => {
                self.cluster.handover_confirmed(cx, dpid)
            }
            SwitchEvent::BarrierReply(Barrier::RouteStage { route, serial, asker }) => {
                match asker {
                    Some(asker) => {
                        out.tell_instance(asker, Message::Confirmed { route, serial, switch: dpid })
                    }
                    None => self.installs.stage_confirmed(cx, dpid, &route, serial, out),
                }
            }

            SwitchEvent::FlowRemoved(cookie) => {
                self.cluster.flow_removed(dpid, cookie, |it| self.installs.holds_frames_of(it), out)
            }
            SwitchEvent::RuleExpired(owner) => match owner {
                Owner::Route(id @ RouteId::Hosts(..)) => {
                    out.write(Change::Route(id, None), Some(dpid))
                }
                Owner::Route(RouteId::Segment(id, _)) => self.domains.end_route(cx, &id, out),
                Owner::Host(mac) => hosts::rule_expired(cx, dpid, mac, out),
                _ => {}
            },
            SwitchEvent::MeterDrops(counts) => {
                self.storm_control.handle_counts(cx, dpid, counts, out)
            }
            SwitchEvent::Loss(report) => self.streams.handle_report(cx, dpid, &report, out),
            SwitchEvent::StreamCounts(counts) => {
                self.streams.handle_switch_counts(cx, dpid, counts, out)
            }
        }
    }

    /// As a switch's new master, we have read its tables.
    fn begin_serving(&mut self, dpid: Dpid, out: &mut Commands) {
        self.update_topology_now();
        if self.cx.switches.begin_serving(dpid) {
            self.installs.program_switch(&self.cx, dpid, out);
            self.routing.serving_began(&self.cx, dpid);
            self.discovery.serving_began(&self.cx, dpid, out);
            out.tell_switch(dpid, SwitchCommand::ReleasePacketIns);
        }
    }
}
