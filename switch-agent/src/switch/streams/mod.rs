//! The streams that the guard knows, and changing them while frames are judged.
//!
//! The kernel has two tables of streams. Adding a last stream, or deleting one, is a change to the
//! table in force that each frame sees whole. Any other change is built in the spare table, which
//! then takes over in one write. A stream keeps its id and its counts as long as its name.

mod functions;
mod latent_errors;
pub mod messages;
mod monitor;
mod watchdogs;

use std::collections::{BTreeMap, HashMap, HashSet};

use switch_common::{
    guard::{BY_REDUNDANCY_TAG, REAL_TIME_PRIORITY, Stream},
    maps::{
        END, Functions, MAX_STREAMS, MAX_STREAMS_WITH_FUNCTIONS, Rule, STREAM_IDS, STREAM_TABLES,
        StoredStream, stream_entry,
    },
};
use tracing::debug;

use self::monitor::Monitor;
use crate::{
    config::{Room, StreamConfig, patterns, units::Parsed},
    datapath::{RedundancyWrite, Ruleset, Time, Write},
    limits::{Limits, MAX_STREAM_RULES},
    pipeline::{arena::Arena, classifier::Classifier, pool::Pool},
    state::{self, Key, Record, State},
};

/// Who has defined a stream. A reload replaces those of the file, and leaves the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    File,
    Controller,
}

pub struct Entry {
    pub config: StreamConfig,
    owner: Owner,
    monitor: Monitor,
    /// Of those that match a frame, the highest judges it.
    rank: u32,
}

/// What is out of force, but may still be in use by a frame.
#[derive(Default)]
struct Retired {
    /// The first call of `reclaim` after the latest change. The change's own time is that of its
    /// start, and a large one takes long.
    since: Option<Time>,
    spare_table: bool,
    settings: Vec<u32>,
    /// Their last losses may be yet to report.
    streams: HashMap<u32, StreamConfig>,
}

pub struct Streams {
    by_id: BTreeMap<u32, Entry>,
    ids_by_name: HashMap<String, u32>,
    classifier: Classifier,
    ids: Pool,
    table: u8,
    lowest_rank: u32,
    /// How many streams list each priority, and how many match a redundancy tag's EtherType.
    priorities: [usize; 10],
    /// How many streams have been given functions since the table was last built.
    with_functions: usize,
    retired: Retired,
}

impl Streams {
    pub fn new() -> Self {
        Self {
            by_id: BTreeMap::new(),
            ids_by_name: HashMap::new(),
            classifier: Classifier::new(Ruleset::Streams, STREAM_TABLES, Limits::STREAM_MASKS_LEN),
            ids: Pool::new(0..STREAM_IDS as u32),
            table: 0,
            lowest_rank: u32::MAX,
            priorities: [0; 10],
            with_functions: 0,
            retired: Retired::default(),
        }
    }

    /// In the order in which they are tried.
    pub fn in_order(&self) -> Vec<(u32, &Entry)> {
        let mut all: Vec<_> = self.by_id.iter().map(|(&id, entry)| (id, entry)).collect();
        all.sort_unstable_by_key(|(_, entry)| std::cmp::Reverse(entry.rank));
        all
    }

    /// A stream that is in force, or has just been.
    pub fn config(&self, id: u32) -> Option<&StreamConfig> {
        self.by_id.get(&id).map(|entry| &entry.config).or_else(|| self.retired.streams.get(&id))
    }

    pub fn named(&self, name: &str) -> Parsed<(u32, &Entry)> {
        let id = self.ids_by_name.get(name).ok_or(format!("no stream is named {name:?}"))?;
        Ok((*id, &self.by_id[id]))
    }

    /// The table in force, which the caller has to tell the kernel after each change.
    pub fn table(&self) -> u8 {
        self.table
    }

    /// The priorities that the guard looks at. Frames of all others skip it.
    pub fn priorities(&self) -> u32 {
        let listed = (0..self.priorities.len()).filter(|&priority| self.priorities[priority] != 0);
        listed.fold(1 << REAL_TIME_PRIORITY, |set, priority| set | 1 << priority)
    }

    /// Whether any stream gives its frames R-TAGs.
    pub fn has_generator(&self) -> bool {
        let generates = |entry: &Entry| entry.config.guard.functions & Functions::GENERATION != 0;
        self.with_functions != 0 && self.by_id.values().any(generates)
    }

    /// Takes on an earlier agent's streams under their ids, which keeps their counts.
    pub fn adopt(&mut self, arena: &mut Arena, state: &mut State) -> Parsed<()> {
        self.ids
            .adopt(state.streams.iter().map(|stream| stream.id).collect())
            .ok_or("a stream has an impossible id")?;
        state.streams.sort_by_key(|stream| std::cmp::Reverse(stream.rank));
        let mut room = Room::default();
        for state::Stream { id, from_controller, definition, .. } in state.streams.drain(..) {
            let config = StreamConfig::parse(&definition)?;
            room.take(&config)?;
            let monitor = state.watches.get(&id).map(Monitor::from).unwrap_or_default().due_now();
            arena.records.push(Record::Watch(monitor.record(id)));
            arena.datapath.write(Write::CompleteStreamState(id));
            let owner = if from_controller { Owner::Controller } else { Owner::File };
            self.insert(arena, config, owner, Some((id, monitor)));
        }
        Ok(())
    }

    /// Puts `file` first, and after it the controllers' streams that have other names.
    pub fn load(&mut self, arena: &mut Arena, file: Vec<StreamConfig>) -> Parsed<()> {
        let names: HashSet<_> = file.iter().map(|stream| stream.name.clone()).collect();
        let mut kept = self.definitions();
        kept.retain(|(stream, owner)| *owner == Owner::Controller && !names.contains(&stream.name));
        let file = file.into_iter().map(|stream| (stream, Owner::File));
        self.replace_all(arena, file.chain(kept).collect())
    }

    /// Adds a controller's stream after all others, or in the place of the one with its name.
    pub fn add(&mut self, arena: &mut Arena, stream: StreamConfig) -> Parsed<()> {
        let patterns = self::patterns(&stream);
        let fits_in_place = !self.ids_by_name.contains_key(&stream.name)
            && self.by_id.len() + self.retired.streams.len() < MAX_STREAMS
            && self.classifier.len(self.table) + patterns.len() <= MAX_STREAM_RULES
            && self.classifier.has_room_for(self.table, &patterns[0].mask)
            && (stream.guard.functions == 0 || self.with_functions < MAX_STREAMS_WITH_FUNCTIONS)
            && self.lowest_rank > 1;
        if fits_in_place {
            self.insert(arena, stream, Owner::Controller, None);
            return Ok(());
        }
        let mut all = self.definitions();
        match all.iter_mut().find(|(known, _)| known.name == stream.name) {
            Some(known) => *known = (stream, Owner::Controller),
            None => all.push((stream, Owner::Controller)),
        }
        self.replace_all(arena, all)
    }

    pub fn delete(&mut self, arena: &mut Arena, name: &str) -> Parsed<()> {
        let (id, _) = self.named(name)?;
        self.ids_by_name.remove(name);
        let Some(Entry { config, rank, .. }) = self.by_id.remove(&id) else { return Ok(()) };
        for pattern in patterns(&config) {
            self.classifier.remove(arena, self.table, &pattern, rank);
        }
        self.count_priorities(&config, -1);
        self.retired.since = None;
        self.retired.settings.push(stream_entry(id, self.table));
        self.retired.streams.insert(id, config);
        forget(arena, id);
        Ok(())
    }

    /// Removes from the kernel what no frame can be using any more.
    pub fn reclaim(&mut self, arena: &mut Arena) {
        let since = *self.retired.since.get_or_insert(arena.now);
        let has_any = self.retired.spare_table || !self.retired.settings.is_empty();
        if has_any && arena.datapath.have_frames_ended(since, arena.now) {
            self.remove_retired(arena);
        }
    }

    fn definitions(&self) -> Vec<(StreamConfig, Owner)> {
        self.in_order().into_iter().map(|(_, entry)| (entry.config.clone(), entry.owner)).collect()
    }

    fn replace_all(&mut self, arena: &mut Arena, all: Vec<(StreamConfig, Owner)>) -> Parsed<()> {
        let mut room = Room::default();
        all.iter().try_for_each(|(stream, _)| room.take(stream))?;
        if !self.retired.settings.is_empty() {
            arena.datapath.wait_for_frames();
        }
        self.remove_retired(arena);

        let mut old = std::mem::take(&mut self.by_id);
        let old_ids = std::mem::take(&mut self.ids_by_name);
        let settings = old.keys().map(|&id| stream_entry(id, self.table)).collect();
        self.table = 1 - self.table;
        self.lowest_rank = u32::MAX;
        self.priorities = [0; 10];
        self.with_functions = 0;
        for (stream, owner) in all {
            let earlier = old_ids.get(&stream.name).and_then(|id| old.remove_entry(id));
            let earlier = earlier.map(|(id, mut entry)| {
                remove_functions(arena, id, entry.config.guard.functions & !stream.guard.functions);
                if entry.config.functions.recovery != stream.functions.recovery {
                    entry.monitor.latent_errors = Default::default();
                }
                (id, entry.monitor)
            });
            self.insert(arena, stream, owner, earlier);
        }
        old.keys().for_each(|&id| forget(arena, id));
        let streams = old.into_iter().map(|(id, entry)| (id, entry.config)).collect();

        self.retired = Retired { since: None, spare_table: true, settings, streams };
        Ok(())
    }

    /// Puts a stream last in `self.table`.
    fn insert(
        &mut self,
        arena: &mut Arena,
        config: StreamConfig,
        owner: Owner,
        earlier: Option<(u32, Monitor)>,
    ) {
        let (id, monitor) = earlier.unwrap_or_else(|| {
            let id = self.ids.take(arena.now, &mut *arena.datapath);
            arena.datapath.write(Write::AddStreamState(id));
            (id, Monitor::default())
        });
        let entry = stream_entry(id, self.table);
        if config.guard.functions != 0 {
            self.with_functions += 1;
            let add = RedundancyWrite::AddFunctions(id, config.guard.functions);
            arena.datapath.write(Write::Redundancy(add));
        }
        let stored =
            StoredStream { guard: Stream { id, ..config.guard }, functions: config.functions };
        arena.datapath.write(Write::Stream(entry, Some(stored)));
        self.lowest_rank -= 1;
        let rank = self.lowest_rank;
        debug!(stream = %config.name, id, ?owner, "stream installed");
        for pattern in patterns(&config) {
            self.classifier.insert(arena, self.table, &pattern, Rule { rank, entry, program: END });
        }
        let from_controller = owner == Owner::Controller;
        let definition = config.definition.clone();
        arena.records.push(Record::Stream(state::Stream { id, rank, from_controller, definition }));
        self.count_priorities(&config, 1);
        self.ids_by_name.insert(config.name.clone(), id);
        self.by_id.insert(id, Entry { config, owner, monitor, rank });
    }

    fn count_priorities(&mut self, stream: &StreamConfig, change: isize) {
        let by_tag = if stream.guard.names_redundancy_tag == 0 { 0 } else { BY_REDUNDANCY_TAG };
        for (priority, count) in self.priorities.iter_mut().enumerate() {
            if (stream.selector.priorities | by_tag) >> priority & 1 != 0 {
                *count = count.saturating_add_signed(change);
            }
        }
    }

    fn remove_retired(&mut self, arena: &mut Arena) {
        let Retired { spare_table, settings, streams, .. } = std::mem::take(&mut self.retired);
        if spare_table {
            self.classifier.clear(arena, 1 - self.table);
        }
        settings.into_iter().for_each(|entry| arena.datapath.write(Write::Stream(entry, None)));
        for (id, config) in streams {
            remove_functions(arena, id, config.guard.functions);
            arena.datapath.write(Write::RemoveStreamState(id));
            self.ids.give_back(id, arena.now);
        }
    }
}

fn forget(arena: &mut Arena, id: u32) {
    debug!(id, "stream removed");
    arena.records.extend([Key::Stream(id), Key::Watch(id)].map(Record::Gone));
}

fn remove_functions(arena: &mut Arena, id: u32, functions: u8) {
    if functions != 0 {
        arena.datapath.write(Write::Redundancy(RedundancyWrite::RemoveFunctions(id, functions)));
    }
}
