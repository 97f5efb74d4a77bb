//! Shows what a crash test is doing: as bars on a terminal, and otherwise as a line now and then.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::cli::{note, progress};
use crate::crash_test::Phase;
use crate::util::lock;

/// How often a log that is no terminal gets a line.
const LINE_INTERVAL: Duration = Duration::from_secs(15);

pub struct Display(Arc<Mutex<Shown>>);

#[derive(Default)]
struct Shown {
    /// A spinner while guests boot and record, or a bar while they check.
    bar: Option<ProgressBar>,
    is_checking: bool,
    is_trying: bool,
    /// What the test is doing, in words.
    line: String,
}

impl Display {
    pub fn new() -> Self {
        let shown = Arc::default();
        if !std::io::stderr().is_terminal() {
            let shown = Arc::downgrade(&shown);
            thread::spawn(move || write_lines(&shown));
        }
        Self(shown)
    }

    pub fn show(&self, phase: Phase<'_>) {
        let shown = &mut *lock(&self.0);
        match phase {
            Phase::Preparing => shown.spin("starting a guest".into()),
            Phase::Recording {
                run,
                runs,
                schedule,
            } => {
                let of_all = runs.map(|runs| format!(" of {runs}")).unwrap_or_default();
                shown.spin(format!("run {run}{of_all}: {schedule}"));
            }
            Phase::Checking {
                done,
                total,
                failed,
            } => shown.count(done, total, failed),
            Phase::Found { failure, is_risk } => {
                let kind = if is_risk { "risk" } else { "failure" };
                let mut line = format!(
                    "found a {kind} in state {}: {}",
                    failure.state,
                    failure.headline()
                );
                line.extend(failure.fix.first().map(|fix| format!(" (guess: {fix})")));
                match &shown.bar {
                    Some(bar) => bar.suspend(|| note(line)),
                    None => note(line),
                }
            }
            Phase::Trying { .. } => shown.is_trying = true,
        }
    }
}

impl Shown {
    fn prefix(&self) -> &'static str {
        if self.is_trying {
            "trying the fix: "
        } else {
            ""
        }
    }

    fn spin(&mut self, message: String) {
        self.line = format!("{}{message}", self.prefix());
        self.bar.take_if(|_| std::mem::take(&mut self.is_checking));
        let spinner = self.bar.get_or_insert_with(ProgressBar::new_spinner);
        spinner.enable_steady_tick(Duration::from_millis(200));
        spinner.set_message(self.line.clone());
    }

    fn count(&mut self, done: usize, total: usize, failed: usize) {
        let failed = if failed > 0 {
            format!(", {failed} failed")
        } else {
            String::new()
        };
        self.line = format!(
            "{}checked {done} of about {total} states{failed}",
            self.prefix()
        );
        if !std::mem::replace(&mut self.is_checking, true) {
            self.bar = None;
        }
        let label = if self.is_trying {
            "trying the fix"
        } else {
            "checking"
        };
        let bar = self
            .bar
            .get_or_insert_with(|| progress::bar(label, 0, "{pos}/{len} states{msg}"));
        bar.set_length(total as u64);
        bar.set_position(done as u64);
        bar.set_message(failed);
    }
}

fn write_lines(shown: &Weak<Mutex<Shown>>) {
    let began = Instant::now();
    loop {
        thread::sleep(LINE_INTERVAL);
        let Some(shown) = shown.upgrade() else {
            return;
        };
        note(format_args!(
            "after {} s: {}",
            began.elapsed().as_secs(),
            lock(&shown).line
        ));
    }
}
