//! Finds a Rust compiler that can build for eBPF. The agent's build script and `xtask` share it.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

/// The target of the eBPF programs.
pub const TARGET: &str = "bpfel-unknown-none";
/// Their Cargo profile.
pub const PROFILE: &str = "ebpf";
/// The variable that names a compiler to try before all others.
pub const COMPILER_VARIABLE: &str = "TIDEGATE_BPF_RUSTC";

/// Debian's compiler, for which there is a package with a prebuilt `core`.
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

const FLAGS: [&str; 3] = [
    "-C debuginfo=2 -C link-arg=--btf",
    "-C target-cpu=v3",
    // Otherwise every structure is copied and cleared by a call that loops over its bytes.
    "-C link-arg=--disable-expand-memcpy-in-order",
];

/// A compiler, and how it gets `core` for the target.
pub struct Toolchain {
    /// Where `rustc` is.
    pub rustc: PathBuf,
    /// Whether it has `core` only as source, from rustup's `rust-src`.
    builds_core: bool,
}

impl Toolchain {
    /// The first compiler that has `core` for the target, or its source.
    pub fn find() -> Option<Self> {
        let chosen = env::var_os(COMPILER_VARIABLE).map(PathBuf::from);
        let current = env::var_os("RUSTC").map_or_else(|| "rustc".into(), PathBuf::from);
        chosen.into_iter().chain([DEBIAN_RUSTC.into(), current]).find_map(|rustc| {
            let sysroot = Command::new(&rustc).args(["--print", "sysroot"]).output().ok()?;
            let sysroot = Path::new(str::from_utf8(&sysroot.stdout).ok()?.trim());
            let libraries = sysroot.join("lib/rustlib");
            let builds_core = !libraries.join(TARGET).join("lib").is_dir();
            let usable = !builds_core || libraries.join("src/rust/library/core").is_dir();
            usable.then(|| Self { rustc: sysroot.join("bin/rustc"), builds_core })
        })
    }

    /// `cargo check` or `cargo build` for the programs of the workspace at `root`.
    pub fn cargo(&self, subcommand: &str, root: &Path, target_dir: &Path) -> Command {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
        cargo.current_dir(root).args([
            subcommand,
            "--package",
            "switch-ebpf",
            "--features",
            "programs",
        ]);
        cargo.args(["--profile", PROFILE, "--target", TARGET, "--target-dir"]).arg(target_dir);
        if self.builds_core {
            cargo.args(["-Z", "build-std=core"]);
        }
        // These are meant for the outer build.
        for variable in ["RUSTC_WORKSPACE_WRAPPER", "CARGO_ENCODED_RUSTFLAGS"] {
            cargo.env_remove(variable);
        }
        // Inline assembly for this target is unstable.
        cargo.env("RUSTC", &self.rustc).env("RUSTC_BOOTSTRAP", "1");
        cargo.env("RUSTFLAGS", FLAGS.join(" "));
        cargo
    }
}

/// Whether the linker for the target is installed.
pub fn has_linker() -> bool {
    Command::new("bpf-linker").arg("--version").output().is_ok_and(|output| output.status.success())
}
