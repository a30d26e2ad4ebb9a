//! `tidegate-plan`: designs a network's control plane and routes before it is built.

mod balance;
mod domains;
mod install;
mod map;
mod output;
mod placement;
mod progress;
mod protect;
mod source;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Plans controllers, backups and protected routes for a network
#[derive(Parser)]
#[command(
    name = "tidegate-plan",
    version,
    after_help = "Example:\n  tidegate-plan place Abilene.gml -k 2 --objective worst --svg map.svg"
)]
enum Command {
    /// Find the best nodes for controllers
    #[command(
        after_help = "Examples:\n  tidegate-plan place Abilene.gml -k 2 --objective worst\n  tidegate-plan place TataNld.gml --capacity 40 --unlocated drop --svg map.svg"
    )]
    Place(placement::Place),
    /// Give each switch a master and a backup among given controllers
    #[command(
        after_help = "Example:\n  tidegate-plan backup York.gml --controllers 8,21,22 --capacity 20"
    )]
    Backup(placement::Backup),
    /// Group switches by their packet-ins, and move the fewest to new masters
    #[command(
        after_help = "Example:\n  tidegate-plan balance links.csv --nodes masters.csv --flows flows.csv --capacity 5000"
    )]
    Balance(balance::Balance),
    /// Find primary and backup routes
    #[command(
        after_help = "Examples:\n  tidegate-plan protect Abilene.gml --from Seattle --to 'New York' --protect path\n  tidegate-plan protect links.csv --demands demands.csv --multipath --backup-capacity joint"
    )]
    Protect(protect::Protect),
    /// Find the path whose rules are in place soonest, and when to send each
    #[command(
        after_help = "Example:\n  tidegate-plan install Abilene.gml --controller Denver --from Seattle --to Atlanta"
    )]
    Install(install::Install),
    /// Find a route through several domains, and each one's part
    #[command(
        after_help = "Example:\n  tidegate-plan domains links.csv --nodes domains.csv --from s11:4 --to s31:1 --without D4"
    )]
    Domains(domains::Domains),
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Place(place) => place.execute(),
        Command::Backup(backup) => backup.execute(),
        Command::Balance(balance) => balance.execute(),
        Command::Protect(protect) => protect.execute(),
        Command::Install(install) => install.execute(),
        Command::Domains(domains) => domains.execute(),
    }
}

fn main() -> ExitCode {
    notation::command::run(execute)
}
