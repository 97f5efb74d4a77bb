//! Progress bars. They draw on standard error, only if it is a terminal, and vanish when dropped.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar that shows its position by `figures`, a piece of an indicatif template.
pub fn progress_bar(verb: &'static str, total: u64, figures: &str) -> ProgressBar {
    let template = format!("{verb} {{wide_bar}} {figures}, {{eta}} left");
    let style = ProgressStyle::with_template(&template).expect("the template is a constant");
    ProgressBar::new(total).with_style(style)
}
