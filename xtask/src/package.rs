//! `cargo xtask package` and `cargo xtask install-test`.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    checks, setup,
    shell::{cargo, fresh_dir, output, run, target_dir, workspace},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

const COMMANDS: [&str; 3] = ["tidegate", "tidegate-controller", "tidegate-plan"];

/// Where files of the repository go, and their modes.
const FILES: [(&str, &str, u32); 9] = [
    ("contrib/switch.toml", "etc/tidegate/switch.toml", 0o644),
    ("contrib/tidegate.service", "lib/systemd/system/tidegate.service", 0o644),
    ("xtask/debian/controller.toml", "etc/tidegate/controller.toml", 0o644),
    (
        "contrib/tidegate-controller.service",
        "lib/systemd/system/tidegate-controller.service",
        0o644,
    ),
    ("README.md", "usr/share/doc/tidegate/README.md", 0o644),
    ("CONTRIBUTING.md", "usr/share/doc/tidegate/CONTRIBUTING.md", 0o644),
    ("xtask/debian/conffiles", "DEBIAN/conffiles", 0o644),
    ("xtask/debian/postinst", "DEBIAN/postinst", 0o755),
    ("xtask/debian/prerm", "DEBIAN/prerm", 0o755),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/tidegate"),
    ("zsh", "usr/share/zsh/vendor-completions/_tidegate"),
    ("fish", "usr/share/fish/vendor_completions.d/tidegate.fish"),
];

pub fn package() -> Result<PathBuf> {
    setup::ensure_tools(&[("dpkg-deb", "dpkg"), ("gzip", "gzip"), ("strip", "binutils")])?;
    let built = crate::build()?;
    let root = fresh_dir("package")?;
    let binary = built.join("tidegate");
    let source = |name: &str| fs::read_to_string(workspace().join(name)).context(name.to_owned());
    let write = |place: &str, content: &[u8], mode| -> Result<()> {
        let path = root.join(place);
        fs::create_dir_all(path.parent().unwrap_or(&root))?;
        fs::write(&path, content)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
    };
    for name in COMMANDS {
        write(&format!("usr/bin/{name}"), &fs::read(built.join(name))?, 0o755)?;
        run(Command::new("strip").arg(root.join("usr/bin").join(name)))?;
    }
    for (name, place, mode) in FILES {
        write(place, source(name)?.as_bytes(), mode)?;
    }
    for (shell, place) in COMPLETIONS {
        write(
            place,
            output(Command::new(&binary).args(["completions", shell]))?.as_bytes(),
            0o644,
        )?;
    }
    let copyright = "Tidegate is under the MIT or the Apache-2.0 licence, as you choose. Its eBPF programs\n\
         are under MIT or GPL-2.0. Those two are in /usr/share/common-licenses. Two commands hold\n\
        the solver HiGHS, which is under the MIT licence too.\n\n";
    write(
        "usr/share/doc/tidegate/copyright",
        (copyright.to_owned() + &source("LICENSE-MIT")?).as_bytes(),
        0o644,
    )?;
    add_manuals(&built, &root)?;

    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
    let control = source("xtask/debian/control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@LIBC@", libc.trim().trim_start_matches("glibc "));
    write("DEBIAN/control", control.as_bytes(), 0o644)?;
    let package = target_dir().join(format!("tidegate_{VERSION}_{}.deb", architecture.trim()));
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&root))?;
    run(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).args([&root, &package]))?;
    Ok(package)
}

fn add_manuals(built: &Path, root: &Path) -> Result<()> {
    let pages = root.join("usr/share/man/man1");
    fs::create_dir_all(&pages)?;
    for name in ["tidegate", "tidegate-controller"] {
        run(Command::new(built.join(name)).arg("manual").arg(&pages))?;
    }
    run(Command::new("gzip").arg("-9nr").arg(pages))?;
    let mut copy = Command::new("cp");
    run(copy
        .args(["-r", "docs", "contrib"])
        .arg(root.join("usr/share/doc/tidegate"))
        .current_dir(workspace()))
}

pub fn install_test() -> Result<()> {
    setup::ensure_tools(&[("git", "git"), ("systemd-analyze", "systemd")])?;
    let package = package()?;
    let dir = fresh_dir("install-test")?;
    // A repository of the working tree, so that what is not yet committed is tested too.
    let repository = dir.join("tidegate.git");
    run(Command::new("git").args(["init", "--quiet", "--bare"]).arg(&repository))?;
    for arguments in
        ["add --all", "-c user.name=test -c user.email=test commit --quiet --message=Test"]
    {
        let mut git = Command::new("git");
        git.env("GIT_DIR", &repository)
            .env("GIT_WORK_TREE", workspace())
            .env_remove("GIT_INDEX_FILE");
        run(git.args(arguments.split(' ')).current_dir(workspace()))?;
    }
    let mut install = cargo();
    install
        .args(["install", "--locked", "switch-agent", "--git"])
        .arg(format!("file://{}", repository.display()));
    let (ours, kept) = (target_dir().join("release/tidegate"), dir.join("ours"));
    fs::copy(&ours, &kept)?;
    // It shares the libraries that are built already.
    run(install.arg("--root").arg(&dir).arg("--target-dir").arg(target_dir()).current_dir("/"))?;

    // It has moved its own build out of the place where ours was.
    fs::rename(kept, ours)?;

    let mut test = checks::end_to_end()?;
    test.env("TIDEGATE_DEB", package).env("TIDEGATE_FROM_GIT", dir.join("bin/tidegate"));
    run(test.args(["--", "installed::"]))
}
