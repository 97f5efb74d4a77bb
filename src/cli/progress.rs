//! Progress bars. They draw on standard error, only if it is a terminal, and vanish when dropped.

use std::sync::OnceLock;

use indicatif::{ProgressBar, ProgressStyle};

/// A bar that shows its position by `figures`, a piece of an indicatif template.
pub fn bar(verb: &str, total: u64, figures: &str) -> ProgressBar {
    let template = format!("{verb} {{wide_bar}} {figures}, {{eta}} left");
    let style = ProgressStyle::with_template(&template).expect("the template is a constant");
    ProgressBar::new(total).with_style(style)
}

/// A callback for a job that reports its bytes as `(done, total)`. The bar appears at the first
/// call, and vanishes when the job is done.
pub fn byte_reporter(verb: &'static str) -> impl Fn(u64, u64) + Send + Sync + 'static {
    let shown = OnceLock::new();
    move |done, total| {
        let bar = shown.get_or_init(|| bar(verb, total, "{bytes}/{total_bytes}"));
        if done < total {
            bar.set_position(done);
        } else {
            bar.finish_and_clear();
        }
    }
}
