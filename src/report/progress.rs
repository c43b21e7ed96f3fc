//! Progress bars on stderr. They show on a terminal only, and only for the command line.

use std::sync::OnceLock;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

static BARS: OnceLock<MultiProgress> = OnceLock::new();

pub(crate) fn enable() {
    BARS.get_or_init(MultiProgress::new);
}

/// A bar that counts bytes, and clears itself when dropped.
pub(crate) fn bar(label: impl ToString, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg:24!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}",
        None => "{msg:24!} {bytes} {bytes_per_sec}",
    };
    show(label, total, template)
}

/// Returns a [`bar`] for things that are counted one by one.
pub(crate) fn counter(label: impl ToString, total: usize) -> ProgressBar {
    show(label, Some(total as u64), "{msg:24!} {wide_bar} {human_pos}/{human_len}")
}

/// Returns a [`bar`] for steps that mean nothing to the user. It shows a percentage.
pub(crate) fn share(label: impl ToString, steps: u64) -> ProgressBar {
    show(label, Some(steps), "{msg:24!} {wide_bar} {percent}%")
}

fn show(label: impl ToString, total: Option<u64>, template: &str) -> ProgressBar {
    let Some(bars) = BARS.get() else { return ProgressBar::hidden() };
    let bar = bars.add(total.map_or_else(ProgressBar::no_length, ProgressBar::new));
    bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
    bar.with_message(label.to_string()).with_finish(ProgressFinish::AndClear)
}

/// Runs `print` with the bars off the screen.
pub(crate) fn suspend(print: impl FnOnce()) {
    match BARS.get() {
        Some(bars) => bars.suspend(print),
        None => print(),
    }
}
