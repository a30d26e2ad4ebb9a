//! `state_dir`, in which a controller that runs alone keeps what the API has declared.
//!
//! The file is never changed in place. A new one is written, synced and renamed over it, so a kill
//! or a power cut at any moment leaves a whole file.

use std::{
    collections::BTreeMap,
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use crate::{address::Name, config::Declaration};

const FILE: &str = "declarations.json";
const NEW_FILE: &str = "declarations.json.new";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Contents<T> {
    format: u32,
    declarations: T,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    flow: Arc<Declaration>,
    /// The definition that the configuration had under this name at the time.
    replaces: Option<String>,
}

pub struct StateDir {
    path: PathBuf,
    /// Holds the lock.
    _dir: File,
    entries: BTreeMap<Name, Entry>,
    is_saved: bool,
}

fn read(path: &Path) -> Result<Vec<Entry>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => bytes?,
    };
    let Contents { format, declarations } =
        serde_json::from_slice::<Contents<serde_json::Value>>(&bytes)?;
    ensure!(format == FORMAT, "it has format {format}, and this version reads format {FORMAT}");
    Ok(serde_json::from_value(declarations)?)
}

fn definition_in<'a>(configured: &'a [Declaration], name: &Name) -> Option<&'a String> {
    configured.iter().find(|flow| flow.name == *name).map(|flow| &flow.definition)
}

impl StateDir {
    /// A file that cannot be read is an error, and is left as it is.
    pub fn open(path: &Path, configured: &[Declaration]) -> Result<Self> {
        let unusable = || format!("cannot use the state_dir {}", path.display());
        fs::create_dir_all(path).with_context(unusable)?;
        let dir = File::open(path).with_context(unusable)?;
        match dir.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another controller uses the state_dir {}", path.display())
            }
            outcome => outcome.with_context(unusable)?,
        }
        // So that a directory that is new outlasts a power cut. Its parent need not be readable.
        _ = File::open(path.join("..")).and_then(|parent| parent.sync_all());
        let file = path.join(FILE);
        let entries = read(&file).with_context(|| {
            format!(
                "cannot read {}; restore it, or move it away to start without it",
                file.display()
            )
        })?;
        let entries = entries.into_iter().map(|entry| (entry.flow.name.clone(), entry)).collect();
        let mut state = Self { path: path.into(), _dir: dir, entries, is_saved: false };
        state.follow(configured);
        state.save()?;
        Ok(state)
    }

    pub fn flows(&self) -> impl Iterator<Item = &Arc<Declaration>> {
        self.entries.values().map(|entry| &entry.flow)
    }

    pub fn set(&mut self, flow: Arc<Declaration>, configured: &[Declaration]) {
        let replaces = definition_in(configured, &flow.name).cloned();
        self.entries.insert(flow.name.clone(), Entry { flow, replaces });
        self.is_saved = false;
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, name: &Name, is_stream: bool) -> bool {
        let is_kept =
            self.entries.get(name).is_some_and(|it| it.flow.stream.is_some() == is_stream);
        if is_kept {
            self.entries.remove(name);
            self.is_saved = false;
        }
        is_kept
    }

    /// Where the API and the configuration declare one name, the later change wins.
    pub fn follow(&mut self, configured: &[Declaration]) {
        let is_outdated = |name: &Name, entry: &mut Entry| match definition_in(configured, name) {
            Some(definition) => entry.replaces.as_ref() != Some(definition),
            None => entry.replaces.as_ref() == Some(&entry.flow.definition),
        };
        for (name, _) in self.entries.extract_if(.., is_outdated) {
            info!("the configuration has changed `{name}` since the API declared it, and wins");
            self.is_saved = false;
        }
    }

    /// Waits for the disk, if there is anything to save.
    pub fn save(&mut self) -> Result<()> {
        if !self.is_saved {
            self.write()
                .with_context(|| format!("cannot write {}", self.path.join(FILE).display()))?;
            self.is_saved = true;
        }
        Ok(())
    }

    fn write(&self) -> io::Result<()> {
        let contents =
            Contents { format: FORMAT, declarations: Vec::from_iter(self.entries.values()) };
        let mut file = File::create(self.path.join(NEW_FILE))?;
        file.write_all(&serde_json::to_vec_pretty(&contents)?)?;
        file.sync_all()?;
        fs::rename(self.path.join(NEW_FILE), self.path.join(FILE))?;
        File::open(&self.path)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow(rate: u32) -> Declaration {
        let keys = format!("name = 'a'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\nrate = '{rate}Mbit'");
        Declaration::parse(&keys, false).unwrap()
    }

    fn keep(dir: &Path, flow: Declaration, configured: &[Declaration]) {
        let mut state = StateDir::open(dir, configured).unwrap();
        state.set(flow.into(), configured);
        state.save().unwrap();
    }

    fn rates(dir: &Path, configured: &[Declaration]) -> Vec<f64> {
        StateDir::open(dir, configured).unwrap().flows().map(|flow| flow.rate / 1e6).collect()
    }

    #[test]
    fn a_write_that_was_cut_off_changes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        keep(dir.path(), flow(1), &[]);
        fs::write(dir.path().join(NEW_FILE), "{\"form").unwrap();
        assert_eq!(rates(dir.path(), &[]), [1.0]);
    }

    #[test]
    fn the_later_of_the_api_and_the_configuration_wins() {
        let dir = tempfile::tempdir().unwrap();
        keep(dir.path(), flow(2), &[flow(1)]);
        assert_eq!(rates(dir.path(), &[flow(1)]), [2.0]);
        assert!(rates(dir.path(), &[flow(3)]).is_empty());
    }

    #[test]
    fn a_directory_that_is_in_use_or_unreadable_is_refused_and_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let error = || format!("{:#}", StateDir::open(dir.path(), &[]).err().unwrap());
        let first = StateDir::open(dir.path(), &[]).unwrap();
        assert!(error().contains("another controller"));
        drop(first);
        for (contents, why) in [("", "EOF"), (r#"{"format": 2, "declarations": 0}"#, "format 2")] {
            fs::write(dir.path().join(FILE), contents).unwrap();
            assert!(error().contains(why), "{}", error());
            assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), contents);
        }
    }
}
