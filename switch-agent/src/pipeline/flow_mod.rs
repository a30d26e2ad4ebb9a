//! The five commands of a flow-mod.

use std::mem;

use openflow::{
    ErrorCode, FlowCommand, FlowFlags, FlowMod, GROUP_ANY, NO_BUFFER, RemovalReason, TABLE_ALL,
    multipart::{Counts, FlowFilter},
    port,
    tidegate::LOSS_COOKIE,
};
use switch_common::maps::TABLES;

use super::{
    Pipeline, Result,
    compile::{self, Origin, Step},
    ensure,
    flows::{Flow, origin, rank},
    pattern::Pattern,
    validate,
};

impl Pipeline {
    pub fn flow_mod(&mut self, request: FlowMod) -> Result {
        let deletes = matches!(request.command, FlowCommand::Delete | FlowCommand::DeleteStrict);
        let table_exists =
            usize::from(request.table_id) < TABLES || deletes && request.table_id == TABLE_ALL;
        ensure(table_exists, ErrorCode::FLOW_BAD_TABLE_ID)?;
        ensure(FlowFlags::all().contains(request.flags), ErrorCode::FLOW_BAD_FLAGS)?;
        validate::fields(&request.fields)?;
        if !deletes {
            self.validate_instructions(&request)?;
            // The switch buffers no frames, so every id is unknown.
            ensure(request.buffer_id == NO_BUFFER, ErrorCode::BUFFER_UNKNOWN)?;
        }

        let strict_priority = match request.command {
            FlowCommand::Add => return self.add_flow(request),
            FlowCommand::ModifyStrict | FlowCommand::DeleteStrict => Some(request.priority),
            FlowCommand::Modify | FlowCommand::Delete => None,
        };
        let filter = FlowFilter {
            table_id: request.table_id,
            out_port: if deletes { request.out_port } else { port::ANY },
            out_group: if deletes { request.out_group } else { GROUP_ANY },
            cookie: request.cookie,
            cookie_mask: request.cookie_mask,
            fields: request.fields.clone(),
        };
        let selected = self.select(&filter, strict_priority);
        if deletes {
            selected.into_iter().for_each(|id| self.remove_flow(id, RemovalReason::Delete));
            Ok(())
        } else {
            self.modify_flows(&selected, &request)
        }
    }

    fn add_flow(&mut self, request: FlowMod) -> Result {
        let FlowMod { table_id: table, priority, cookie, flags, .. } = request;
        let pattern = Pattern::from(&request.fields);
        ensure(cookie != LOSS_COOKIE, ErrorCode::FLOW_EPERM)?;
        let overlaps = flags.contains(FlowFlags::CHECK_OVERLAP)
            && self.classifier.overlaps(table, &pattern, rank(priority));
        ensure(!overlaps, ErrorCode::FLOW_OVERLAP)?;

        let replaced = self.classifier.find(table, &pattern, rank(priority)).map(|rule| rule.entry);
        let steps =
            compile::instructions(&request.instructions, origin(cookie, priority, &pattern));
        let has_room = (replaced.is_some() || self.flows.len() < self.limits.flows as usize)
            && self.classifier.has_room_for(table, &pattern.mask)
            && self.arena.has_room_for(Step::count_ops(&steps));
        ensure(has_room, ErrorCode::FLOW_TABLE_FULL)?;

        let id = replaced.unwrap_or_else(|| self.arena.new_counter());
        let old = self.unlink(id);
        let baseline = match &old {
            Some(_) if flags.contains(FlowFlags::RESET_COUNTS) => self.arena.counts(id),
            Some(old) => old.baseline,
            None => Counts::default(),
        };
        let flow = Flow {
            table,
            priority,
            cookie,
            flags,
            idle_timeout: request.idle_timeout,
            hard_timeout: request.hard_timeout,
            fields: request.fields,
            instructions: request.instructions,
            created: self.arena.now,
            baseline,
            program: self.arena.store(&steps),
            deadline: None,
        };
        self.link(id, Box::new(flow), &pattern);
        if let Some(old) = old {
            self.arena.release(old.program);
        }
        Ok(())
    }

    fn modify_flows(&mut self, ids: &[u32], request: &FlowMod) -> Result {
        // Each flow gets its new program before it gives up the old one.
        let ops = Step::count_ops(&compile::instructions(&request.instructions, Origin::NO_FLOW));
        let growth: usize =
            ids.iter().map(|id| ops.saturating_sub(self.flows[id].program.len())).sum();
        ensure(
            ids.is_empty() || self.arena.has_room_for(growth + ops),
            ErrorCode::FLOW_TABLE_FULL,
        )?;

        for &id in ids {
            let Some(mut flow) = self.unlink(id) else { continue };
            let pattern = Pattern::from(&flow.fields);
            let steps = compile::instructions(
                &request.instructions,
                origin(flow.cookie, flow.priority, &pattern),
            );
            let old_program = mem::replace(&mut flow.program, self.arena.store(&steps));
            flow.instructions.clone_from(&request.instructions);
            if request.flags.contains(FlowFlags::RESET_COUNTS) {
                flow.baseline = self.arena.counts(id);
            }
            self.link(id, flow, &pattern);
            self.arena.release(old_program);
        }
        Ok(())
    }
}
