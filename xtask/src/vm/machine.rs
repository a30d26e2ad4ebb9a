//! A virtual machine that boots one of Debian's kernels, runs a job in this machine's files, and ends.

use std::{
    collections::HashSet,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    setup::{self, Tool},
    shell::{fresh_dir, output, run, target_dir, workspace},
};

const TOOLS: &[Tool] = &[
    ("/usr/share/doc/busybox-static", "busybox-static"),
    ("cpio", "cpio"),
    ("depmod", "kmod"),
    ("ovs-ofctl", "openvswitch-common"),
    ("ping", "iputils-ping"),
    ("qemu-system-x86_64", "qemu-system-x86"),
];
const MODULES: &str = "virtio_pci virtio_net 9pnet_virtio 9p veth 8021q bonding bridge macvlan tun vxlan \
                       sch_cbs sch_etf sch_htb sch_ingress sch_mqprio sch_taprio sch_tbf \
                       cls_bpf cls_flower cls_matchall cls_u32 act_gact act_mirred";
const TIME_LIMIT: &str = "3600";

pub struct Kernel {
    /// Debian's package that depends on the latest build.
    pub package: &'static str,
    /// The first two numbers of its version.
    pub series: &'static str,
    /// A word of its `uname -v`.
    pub preemption: &'static str,
    /// Besides [`MODULES`].
    pub modules: &'static [&'static str],
}

/// The command that boots `kernel` and runs the shell line `job`. Its output is the console, which
/// ends with `job ended with STATUS`.
pub fn command(kernel: &Kernel, job: &str) -> Result<Command> {
    ensure!(cfg!(target_arch = "x86_64"), "the virtual machine runs this one's programs as x86-64");
    setup::ensure_tools(TOOLS)?;
    let (root, release) = unpack(kernel)?;
    let job = format!(
        "export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run TIDEGATE_NICS=eth0,eth1,eth2,eth3\n\
         uname -rv | grep {} && {job}\n",
        kernel.preemption
    );
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64"]);
    qemu.args(
        "-accel tcg -cpu qemu64 -smp 2 -m 2G -nodefaults -display none -serial stdio -no-reboot"
            .split(' '),
    );
    qemu.arg("-kernel").arg(root.join(format!("boot/vmlinuz-{release}")));
    qemu.arg("-initrd").arg(initramfs(&root, &release, kernel.modules, &job)?);
    qemu.args(["-append", "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off"]);
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    // Two cables, and no other network.
    for nic in 0..4 {
        qemu.args(["-netdev", &format!("hubport,id=end{nic},hubid={}", nic / 2)]);
        qemu.args(["-device", &format!("virtio-net-pci,netdev=end{nic},romfile=")]);
    }
    Ok(qemu)
}

/// Unpacks Debian's kernel under `target/`, without installing it. Returns where, and its release.
fn unpack(Kernel { package, series, .. }: &Kernel) -> Result<(PathBuf, String)> {
    let root = target_dir().join(format!("vm-{package}"));
    if !root.exists() {
        setup::announce(&format!("Debian's {package} into target/, and nowhere else"))?;
        setup::update_packages()?;
        let needs = output(Command::new("apt-cache").args(["depends", package]))?;
        let is_build = |word: &str| word.starts_with(&format!("linux-image-{series}."));
        let build = needs.split_whitespace().find(|word| is_build(word));
        let package = build.with_context(|| {
            format!("this system has no package of Linux {series}; that takes Debian 12")
        })?;
        let dir = fresh_dir("vm-download")?;
        run(Command::new("apt-get").args(["-qq", "download", package]).current_dir(&dir))?;
        let file = only_entry(&dir)?;
        let unpacked = dir.join("root");
        run(Command::new("dpkg-deb").arg("--extract").args([&dir.join(file), &unpacked]))?;
        run(Command::new("depmod")
            .arg("-b")
            .arg(&unpacked)
            .arg(only_entry(&unpacked.join("lib/modules"))?))?;
        fs::rename(unpacked, &root)?;
        fs::remove_dir_all(dir)?;
    }
    let release = only_entry(&root.join("lib/modules"))?;
    Ok((root, release))
}

fn only_entry(dir: &Path) -> Result<String> {
    let entry = fs::read_dir(dir)?.next().with_context(|| format!("{} is empty", dir.display()))?;
    Ok(entry?.file_name().to_string_lossy().into_owned())
}

fn initramfs(kernel: &Path, release: &str, modules: &[&str], job: &str) -> Result<PathBuf> {
    let dir = fresh_dir("vm-initramfs")?;
    ["modules", "host"].into_iter().try_for_each(|name| fs::create_dir(dir.join(name)))?;
    let mut modprobe = Command::new("modprobe");
    modprobe.args(["--show-depends", "--all", "--set-version", release, "--dirname"]).arg(kernel);
    let steps = output(modprobe.args(MODULES.split(' ')).args(modules))?;
    let mut seen = HashSet::new();
    // This machine's options for a module may follow its path.
    let modules = steps.lines().filter_map(|line| line.strip_prefix("insmod ")?.split(' ').next());
    // Their names keep the order in which they have to be loaded.
    for (index, module) in modules.filter(|module| seen.insert(*module)).enumerate() {
        fs::copy(module, dir.join(format!("modules/{index:02}.ko")))?;
    }
    fs::copy("/bin/busybox", dir.join("busybox"))?;
    fs::copy(workspace().join("xtask/vm/init"), dir.join("init"))?;
    fs::set_permissions(dir.join("init"), Permissions::from_mode(0o755))?;
    fs::write(dir.join("job"), job)?;
    let pack = "find . | cpio --quiet --create --format=newc > ../vm-initramfs.cpio";
    run(Command::new("sh").args(["-c", pack]).current_dir(&dir))?;
    Ok(dir.with_extension("cpio"))
}
