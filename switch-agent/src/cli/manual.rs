//! Completions and manual pages, made from the help texts.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, print};

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "tidegate", &mut script);
    print(String::from_utf8(script)?.trim_end())
}

pub fn write_pages(dir: &Path) -> Result<()> {
    clap_mangen::generate_to(Command::command(), dir)
        .with_context(|| format!("cannot write into {}", dir.display()))
}
