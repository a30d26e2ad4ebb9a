//! Taking a new configuration while running.

use std::{collections::BTreeMap, sync::Arc};

use notation::units::Parsed;

use super::Controller;
use crate::{
    address::Name,
    command::{Command, Commands},
    config::{Config, Declaration},
    context::Context,
    messages::{
        Subject,
        request::{Client, Request},
    },
};

/// The keys that differ, among those that sockets and connections were made from.
fn needing_restart(old: &Config, new: &Config) -> Vec<&'static str> {
    let (was, is) = (&old.cluster, &new.cluster);
    let keys = [
        ("name", old.name == new.name),
        ("listen", old.listen == new.listen),
        ("api", old.api == new.api),
        ("tls", old.tls.is_some() == new.tls.is_some()),
        ("state_dir", old.state_dir == new.state_dir),
        ("cluster.etcd", was.etcd == is.etcd),
        ("cluster.etcd_user", was.etcd_user == is.etcd_user),
        ("cluster.etcd_password", was.etcd_password == is.etcd_password),
        ("cluster.prefix", was.prefix == is.prefix),
        ("cluster.peer_listen", was.peer_listen == is.peer_listen),
        ("cluster.tls", was.tls.is_some() == is.tls.is_some()),
        ("cluster.allow_plain", was.allow_plain == is.allow_plain),
        ("domain", old.domain == new.domain),
    ];
    keys.into_iter().filter(|(_, is_same)| !is_same).map(|(key, _)| key).collect()
}

/// What a new file asks for. A flow that it has not changed keeps what the API has made of it.
struct FlowChanges<'a> {
    to_withdraw: Vec<&'a Declaration>,
    to_declare: Vec<&'a Declaration>,
}

impl<'a> FlowChanges<'a> {
    fn new(Controller { cx, failures, .. }: &'a Controller, new: &'a Config) -> Self {
        let by_name = |config: &'a Config| -> BTreeMap<&Name, &Declaration> {
            config.flows.iter().map(|flow| (&flow.name, flow)).collect()
        };
        let (before, after) = (by_name(&cx.config), by_name(new));
        let in_force = |flow: &Declaration| cx.state.flows.get(&flow.name).map(|it| &**it);
        let is_due = |flow: &&Declaration| {
            before.get(&flow.name) != Some(flow)
                || in_force(flow).is_none()
                || failures.get(&Subject::Flow(flow.name.clone())).is_some()
        };
        let to_declare: Vec<_> =
            new.flows.iter().filter(is_due).filter(|&it| in_force(it) != Some(it)).collect();
        let removed = before.values().copied().filter(|old| !after.contains_key(&old.name));
        // A flow is replaced in place, unless that would be refused.
        let is_in_the_way = |old: &&Declaration| {
            to_declare.iter().any(|new| match new.name == old.name {
                true => new.stream.is_some() != old.stream.is_some(),
                false => new.check_against(old).is_err(),
            })
        };
        let replaced = to_declare.iter().filter_map(|flow| in_force(flow)).filter(is_in_the_way);
        let to_withdraw =
            removed.filter(|&old| in_force(old) == Some(old)).chain(replaced).collect();
        Self { to_withdraw, to_declare }
    }

    fn check(&self, cx: &Context) -> Parsed<()> {
        let changed = || self.to_withdraw.iter().chain(&self.to_declare);
        if changed().next().is_some() && !cx.membership.can_store() {
            return Err("its flows cannot be stored without etcd; reload once that is back".into());
        }
        let staying =
            cx.state.flows.values().filter(|it| changed().all(|flow| flow.name != it.name));
        for other in staying {
            for flow in &self.to_declare {
                flow.check_against(other).map_err(|why| format!("`{}`: {why}", flow.name))?;
            }
        }
        Ok(())
    }
}

/// Why `new` cannot take the place of the present configuration, if so.
pub fn check(controller: &Controller, new: &Config) -> Parsed<()> {
    match needing_restart(&controller.cx.config, new).join(", ") {
        keys if keys.is_empty() => FlowChanges::new(controller, new).check(&controller.cx),
        keys => Err(format!("a change of {keys} needs a restart")),
    }
}

/// All that may bear on the switches' rules, beside the flows.
fn network_settings(config: &Config) -> Config {
    let cluster = Default::default();
    Config { flows: Vec::new(), api_token: None, tls: None, cluster, ..config.clone() }
}

/// Puts a configuration in force that has passed the [`check`]. Returns whether the topology has to
/// be built again.
pub(super) fn apply(controller: &mut Controller, new: Config, out: &mut Commands) -> bool {
    let FlowChanges { to_withdraw, to_declare } = FlowChanges::new(controller, &new);
    for flow in to_withdraw {
        let request =
            Request::Withdraw { name: flow.name.clone(), is_stream: flow.stream.is_some() };
        out.push(Command::Admit(request, Client::Config));
    }
    to_declare.into_iter().for_each(|flow| declare(flow.clone().into(), out));

    let Controller { cx, failures, .. } = controller;
    cx.config.flows.iter().for_each(|flow| failures.set(Subject::Flow(flow.name.clone()), None));
    let has_new_settings = network_settings(&cx.config) != network_settings(&new);
    cx.membership.reconfigure(&new.cluster);
    cx.switches.set_echo_timeout(new.echo_timeout(), cx.now);
    cx.config = new;
    if has_new_settings {
        // As after a change of masters, each switch's tables are read, and only what differs is written.
        Vec::from_iter(cx.switches.served()).into_iter().for_each(|dpid| cx.switches.resign(dpid));
    }
    has_new_settings
}

/// As a flow of the configuration, it waits if it does not fit now.
pub(super) fn declare(flow: Arc<Declaration>, out: &mut Commands) {
    out.push(Command::Admit(Request::Declare { flow, may_replace: true }, Client::Config));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Time, controller::problems, messages::Input};

    fn config(flows: &[(&str, u16)], rest: &str) -> Config {
        let table = |(name, port): &(&str, u16)| {
            format!(
                "[[flow]]\nname = '{name}'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\nmatch.udp_dst = {port}\n"
            )
        };
        let source = flows.iter().map(table).fold(format!("{rest}\n"), |all, flow| all + &flow);
        Config::parse(&source, "c.toml".as_ref()).unwrap()
    }

    /// It has the flows `a` and `b` from its file, and `api` from the API.
    fn controller() -> Controller {
        let file = config(&[("a", 1), ("b", 2)], "");
        let mut controller = Controller::new(file, "c".parse().unwrap(), [0; 32], 1, Time::ZERO);
        let flow = config(&[("api", 9)], "").flows.remove(0).into();
        controller
            .handle(Time::ZERO, Input::Request(1, Request::Declare { flow, may_replace: false }));
        controller
    }

    fn reloaded(flows: &[(&str, u16)]) -> Vec<Declaration> {
        let mut controller = controller();
        check(&controller, &config(flows, "")).unwrap();
        controller.handle(Time::ZERO, Input::Reload(config(flows, "").into()));
        controller.cx.state.flows.values().map(|flow| (**flow).clone()).collect()
    }

    #[test]
    fn flows_are_added_changed_and_withdrawn_and_those_of_the_api_stay() {
        assert_eq!(
            reloaded(&[("b", 3), ("c", 1)]),
            config(&[("api", 9), ("b", 3), ("c", 1)], "").flows
        );
    }

    #[test]
    fn two_flows_may_swap_their_matches() {
        assert_eq!(
            reloaded(&[("a", 2), ("b", 1)]),
            config(&[("a", 2), ("api", 9), ("b", 1)], "").flows
        );
    }

    #[test]
    fn a_file_that_cannot_be_applied_whole_is_refused() {
        let error = |new| check(&controller(), &new).unwrap_err();
        assert!(
            error(config(&[("c", 9)], ""))
                .contains("`c`: match: some frames would belong to `api`")
        );
        assert_eq!(
            error(config(&[], "listen = '127.0.0.1:1'")),
            "a change of listen needs a restart"
        );
    }

    #[test]
    fn a_kept_flow_that_the_file_conflicts_with_is_a_problem() {
        let mut controller = controller();
        controller
            .handle(Time::ZERO, Input::Declare(config(&[("kept", 1)], "").flows.remove(0).into()));
        let problems = problems::find(&controller).sentences();
        assert!(
            problems.iter().any(|it| it.starts_with("`kept` is declared, but left out")),
            "{problems:?}"
        );
    }
}
