//! The status in Prometheus' text format. Every sample is labelled with the disk's socket.

use crate::control::protocol::Status;

pub fn render(status: &Status) -> String {
    let escaped = status.socket.replace('\\', r"\\");
    let escaped = escaped.replace('"', "\\\"").replace('\n', r"\n");
    let disk = format!("disk=\"{escaped}\"");
    let mut lines = Vec::new();
    for (name, help, value) in single_metrics(status) {
        lines.push(header(name, help));
        lines.push(format!("radixblk_{name}{{{disk}}} {value}"));
    }
    lines.push(header("requests_total", "Requests by type"));
    for (kind, value) in [
        ("read", status.reads),
        ("write", status.writes),
        ("flush", status.flushes),
        ("discard", status.discards),
        ("write_zeroes", status.write_zeroes),
    ] {
        lines.push(format!(
            "radixblk_requests_total{{{disk},type=\"{kind}\"}} {value}"
        ));
    }
    lines.join("\n")
}

#[rustfmt::skip]
fn single_metrics(status: &Status) -> [(&'static str, &'static str, u64); 17] {
    [
        ("size_bytes", "Size of the disk", status.size),
        ("data_bytes", "Data that the disk holds", status.data_bytes),
        ("shared_bytes", "Data shared with a snapshot or another disk", status.shared_bytes),
        ("base_bytes", "Size of the base image, or 0", status.base_bytes),
        ("zeroed_bytes", "Part of the base that zeros hide", status.zeroed_bytes),
        ("memory_used_bytes", "Memory of all disks of the process", status.memory_used),
        ("memory_limit_bytes", "Memory cap of the process", status.memory_limit),
        ("snapshots", "Snapshots of the disk", status.snapshots.len() as u64),
        ("forks", "Forks in the process", status.forks.len() as u64),
        ("fault_rules", "Fault rules of the disk", status.fault_rules as u64),
        ("attached", "Whether a front end is connected", status.attached.into()),
        ("running", "Whether a queue is started", status.running.into()),
        ("powered", "0 after a power cut", status.powered.into()),
        ("read_bytes_total", "Bytes read", status.read_bytes),
        ("written_bytes_total", "Bytes written", status.written_bytes),
        ("discarded_bytes_total", "Bytes discarded", status.discarded_bytes),
        ("errors_total", "Requests that failed", status.errors),
    ]
}

fn header(name: &str, help: &str) -> String {
    let is_counter = name.ends_with("_total");
    let kind = if is_counter { "counter" } else { "gauge" };
    format!("# HELP radixblk_{name} {help}\n# TYPE radixblk_{name} {kind}")
}
