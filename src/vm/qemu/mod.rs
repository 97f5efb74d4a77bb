//! QEMU: finding it, its command line, and its process.

mod arguments;
mod logs;
mod monitor;
mod process;

use std::fs;
use std::process::Command;

pub use arguments::{Device, kernel_command_line};
pub use logs::Logs;
pub use monitor::Monitor;
pub use process::Process;
use rustix::fs::{Access, access};

use super::host::{self, Cache, Program};
use super::{Error, Result};

#[derive(Clone)]
pub struct Qemu {
    program: Program,
    /// The first line of `--version`.
    pub version: String,
    /// The first two numbers of the version.
    release: (u32, u32),
    pub has_kvm: bool,
}

impl Qemu {
    pub fn find(cache: &Cache) -> Result<Self> {
        let program = Program::find(cache, "qemu-system-x86_64")?;
        let printed = host::run(program.command().arg("--version"), "start QEMU")?;
        let version = printed.lines().next().unwrap_or_default().to_owned();
        let numbers = version.split_once("version ").unwrap_or_default().1;
        let mut numbers = numbers
            .split(['.', ' '])
            .map_while(|number| number.parse().ok());
        let Some(release) = numbers.next().zip(numbers.next()) else {
            let message = format!("{} does not tell its version", program.path.display());
            return Err(Error::setup(message));
        };
        Ok(Self {
            program,
            version,
            release,
            has_kvm: kvm_works(),
        })
    }

    /// QEMU with no devices at all.
    fn command(&self) -> Command {
        let mut command = self.program.command();
        command.args([
            "-nodefaults",
            "-no-user-config",
            "-display",
            "none",
            "-nic",
            "none",
        ]);
        if let Some(root) = &self.program.package {
            command.env(
                "QEMU_MODULE_DIR",
                root.join("usr/lib/x86_64-linux-gnu/qemu"),
            );
            command.arg("-L").arg(root.join("usr/share/qemu"));
            command.arg("-L").arg(root.join("usr/share/seabios"));
        }
        command
    }
}

/// The value of a field of the first CPU in `/proc/cpuinfo`.
fn cpu_fact(name: &str) -> Option<String> {
    let facts = fs::read_to_string("/proc/cpuinfo").ok()?;
    let mut facts = facts.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = facts.find(|(key, _)| key.trim() == name)?;
    Some(value.trim().into())
}

/// Nested in some clouds, `/dev/kvm` opens on a CPU that cannot run a guest, and QEMU hangs.
fn kvm_works() -> bool {
    let can_run_guests = |flags: String| flags.split(' ').any(|flag| matches!(flag, "vmx" | "svm"));
    access("/dev/kvm", Access::READ_OK | Access::WRITE_OK).is_ok()
        && cpu_fact("flags").is_some_and(can_run_guests)
}
