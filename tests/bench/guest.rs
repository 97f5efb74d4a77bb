//! fio in a Linux guest, on each back end's disk: what is left of the difference once a kernel
//! stands in front.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::Options;
use crate::back_end::contestants;
use crate::report::{Row, Table, Unit};

/// The name of each job, and its options besides the common ones.
const JOBS: [(&str, &str); 5] = [
    (
        "4 KiB random read, depth 32",
        "--rw=randread --bs=4k --iodepth=32",
    ),
    (
        "4 KiB random write, depth 32",
        "--rw=randwrite --bs=4k --iodepth=32",
    ),
    (
        "4 KiB random read, depth 1",
        "--rw=randread --bs=4k --iodepth=1",
    ),
    ("128 KiB read, depth 8", "--rw=read --bs=128k --iodepth=8"),
    ("128 KiB write, depth 8", "--rw=write --bs=128k --iodepth=8"),
];

/// Makes the command that runs a script in a guest with these disks.
type Guest = fn(&[&Path], &str) -> Command;

pub fn fio(options: &Options, guest: Guest) {
    let disks: Vec<_> = contestants(options)
        .into_iter()
        .map(|(name, recipe)| (name, recipe.start_filled(options, options.span_bytes())))
        .filter(|(_, disk)| disk.socket().is_some())
        .collect();
    let sockets: Vec<_> = disks.iter().filter_map(|(_, disk)| disk.socket()).collect();
    let output = options.on_cpus(&options.cpus, || {
        output_of(guest(&sockets, &script(options, sockets.len())))
    });

    // The results come in the order of the script: by job, then by run, then by disk.
    let rates: Vec<f64> = output.lines().filter_map(requests_per_second).collect();
    let per_job = options.runs as usize * disks.len();
    assert_eq!(
        rates.len(),
        JOBS.len() * per_job,
        "fio did not finish:\n{output}"
    );
    for ((title, _), rates) in JOBS.iter().zip(rates.chunks(per_job)) {
        let of_disk = |index| {
            rates
                .iter()
                .skip(index)
                .step_by(disks.len())
                .map(|rate| rate / 1e3)
        };
        let rows = disks
            .iter()
            .enumerate()
            .map(|(index, (name, _))| Row::new(name, of_disk(index).collect()));
        let title = format!("fio in the guest: {title}");
        Table {
            title,
            unit: Unit::ThousandRequests,
            rows: rows.collect(),
        }
        .print();
    }
    if output.contains("QEMU Virtual CPU") {
        println!(
            "\nThe guest's CPU is emulated, so emulation is the bottleneck here, not the back ends."
        );
    }
}

fn script(options: &Options, disks: usize) -> String {
    let common = "fio --name=bench --minimal --ioengine=libaio --direct=1 --gtod_reduce=1 \
                  --iodepth_batch_submit=0 --iodepth_batch_complete_max=32";
    let timed = format!(
        "--time_based --runtime={}ms --size={}m",
        options.time.as_millis(),
        options.span
    );
    let devices: Vec<_> = (b'a'..)
        .take(disks)
        .map(|letter| format!("/dev/vd{}", letter as char))
        .collect();
    let mut script = "set -e; grep -m1 'model name' /proc/cpuinfo\n".to_owned();
    for device in &devices {
        let verified = "--rw=randwrite --bs=4k --iodepth=32 --size=4m --verify=crc32c";
        script += &format!("{common} --filename={device} {verified} >/dev/null\n");
    }
    for (_, job) in JOBS {
        let line = |device| format!("{common} --filename={device} {timed} {job}\n");
        script += &devices
            .iter()
            .map(line)
            .collect::<String>()
            .repeat(options.runs as usize);
    }
    script
}

pub fn in_qemu(sockets: &[&Path], script: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/guest/run"));
    command.args(["--fs", "none", "--with", "fio"]);
    for socket in sockets {
        command.arg("--socket").arg(socket);
    }
    command.args(["--", "sh", "-c", script]);
    command
}

pub fn in_user_mode_linux(sockets: &[&Path], script: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/bench/in-uml"));
    command.arg(script).args(sockets);
    command
}

fn output_of(mut command: Command) -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_radixblk")).parent().unwrap();
    command
        .env("RADIXBLK_BIN_DIR", programs)
        .stdin(Stdio::null())
        .stderr(Stdio::inherit());
    let output = command.output().expect("cannot start the guest");
    assert!(
        output.status.success(),
        "the guest failed: {}",
        output.status
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Reads plus writes, from a line of version 3 of fio's terse format.
fn requests_per_second(line: &str) -> Option<f64> {
    const READ_IOPS: usize = 7;
    const WRITE_IOPS: usize = 48;
    let fields: Vec<_> = line
        .starts_with("3;fio")
        .then(|| line.split(';').collect())?;
    Some(fields[READ_IOPS].parse::<f64>().ok()? + fields[WRITE_IOPS].parse::<f64>().ok()?)
}
