//! Alternating runs, their medians, and the tables that show them.

use crate::Options;
use crate::support::{GIB, PAGE};
use crate::workload::{Achieved, Workload};

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    MillionRequests,
    ThousandRequests,
    Gibibytes,
    Microseconds,
    Milliseconds,
    Mebibytes,
    MicrosecondsEach,
}

impl Unit {
    pub fn of(workload: &Workload) -> Self {
        match (workload.depth, workload.block) {
            (1, _) => Self::Microseconds,
            (_, PAGE) => Self::MillionRequests,
            _ => Self::Gibibytes,
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Self::MillionRequests => "M requests/s",
            Self::ThousandRequests => "k requests/s",
            Self::Gibibytes => "GiB/s",
            Self::Microseconds => "µs",
            Self::Milliseconds => "ms",
            Self::Mebibytes => "MiB",
            Self::MicrosecondsEach => "µs a request",
        }
    }
}

/// What `achieved` comes to in the unit that suits `workload`.
pub fn figure(workload: &Workload, achieved: &Achieved) -> f64 {
    let rate = achieved.requests as f64 / achieved.elapsed.as_secs_f64();
    match Unit::of(workload) {
        Unit::MillionRequests => rate / 1e6,
        Unit::ThousandRequests => rate / 1e3,
        Unit::Gibibytes => rate * workload.block as f64 / GIB as f64,
        Unit::Microseconds => achieved.latency.as_secs_f64() * 1e6,
        Unit::Milliseconds | Unit::Mebibytes | Unit::MicrosecondsEach => {
            unreachable!("no workload has this unit")
        }
    }
}

pub struct Row {
    pub name: String,
    /// In ascending order.
    figures: Vec<f64>,
}

impl Row {
    pub fn new(name: &str, mut figures: Vec<f64>) -> Self {
        figures.sort_by(f64::total_cmp);
        Self {
            name: name.to_owned(),
            figures,
        }
    }

    pub fn median(&self) -> f64 {
        let count = self.figures.len();
        (self.figures[(count - 1) / 2] + self.figures[count / 2]) / 2.0
    }
}

/// One measurement of several contestants. Ratios are of the first to each of the others.
pub struct Table {
    pub title: String,
    pub unit: Unit,
    pub rows: Vec<Row>,
}

impl Table {
    /// Calls `measure` on each contestant in turn, `runs` times over, and prints the result.
    pub fn measure<T>(
        title: &str,
        unit: Unit,
        runs: u32,
        contestants: &[(impl AsRef<str>, T)],
        mut measure: impl FnMut(&T) -> f64,
    ) -> Self {
        let mut figures = vec![Vec::new(); contestants.len()];
        for _ in 0..runs {
            for ((_, contestant), figures) in contestants.iter().zip(&mut figures) {
                figures.push(measure(contestant));
            }
        }
        let rows = contestants
            .iter()
            .zip(figures)
            .map(|((name, _), all)| Row::new(name.as_ref(), all));
        let table = Self {
            title: title.to_owned(),
            unit,
            rows: rows.collect(),
        };
        table.print();
        table
    }

    pub fn print(&self) {
        let first = &self.rows[0];
        println!("\n{} ({})", self.title, self.unit.symbol());
        println!(
            "  {:25}{:>9}{:>9}{:>9}   {} / this",
            "", "median", "least", "most", first.name
        );
        for row in &self.rows {
            let (least, most) = (row.figures[0], row.figures[row.figures.len() - 1]);
            let (name, median, ratio) = (&row.name, row.median(), first.median() / row.median());
            println!("  {name:25} {median:8.3} {least:8.3} {most:8.3} {ratio:8.2}");
        }
    }
}

pub fn print_method(options: &Options) {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name\t: "));
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    println!(
        "{}, Linux {}.",
        model.unwrap_or(std::env::consts::ARCH),
        kernel.trim()
    );
    println!(
        "Load on CPU {}, back end on CPU {}, a span of {} MiB, {} alternating runs of {:?}.",
        options.cpus[0], options.cpus[1], options.span, options.runs, options.time
    );
}
