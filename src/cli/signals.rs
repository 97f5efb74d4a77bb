//! Which signals ask a command to stop.

use std::fs;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub const STOP_SIGNALS: [i32; 3] = [SIGTERM, SIGINT, SIGHUP];

/// The signals to stop for. Under `nohup` a hang-up is ignored already, and stays so.
pub fn stop_signals() -> impl Iterator<Item = i32> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let under_nohup = ignored.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0);
    let signals = STOP_SIGNALS.into_iter();
    signals.filter(move |&signal| !(signal == SIGHUP && under_nohup))
}

/// From here on, [`stop_signals`] make the returned pipe readable instead of ending the program.
pub fn pipe_of_stop_signals() -> std::io::Result<std::io::PipeReader> {
    let (reader, writer) = std::io::pipe()?;
    for signal in stop_signals() {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}
