//! How each of our commands ends and prints: one clear line on failure, and no panic on a pipe.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, error::ErrorKind};

use crate::text::printable;

/// Parses the command line, and has `execute` carry it out.
pub fn run<C: Parser>(execute: impl FnOnce(C) -> Result<()>) -> ExitCode {
    let (message, code) = match C::try_parse().map(execute) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) if has_no_reader(&error) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (format!("{error:#}").trim_end().replace('\n', "; "), 1),
        Err(error) => (usage(&error), 2),
    };
    eprintln!("{}: {}", C::command().get_name(), printable(&message));
    ExitCode::from(code)
}

/// As in `tidegate events | head`.
fn has_no_reader(error: &anyhow::Error) -> bool {
    let is_broken_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    error.chain().count() == 1 && error.downcast_ref().is_some_and(is_broken_pipe)
}

/// Prints help and exits, or else returns the complaint on one line.
fn usage(error: &clap::Error) -> String {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let message = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    format!("{}; see --help", message.trim_start_matches("error: "))
}

/// Unlike `println!`, this does not panic when the reader has gone.
pub fn print(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Prints rows under a heading, unless there are none.
pub fn print_table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let mut table = comfy_table::Table::new();
    table.load_preset(comfy_table::presets::NOTHING).set_header(heading).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    if table.is_empty() { Ok(()) } else { print(format_args!("\n{}", table.trim_fmt())) }
}
