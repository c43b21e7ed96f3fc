//! Where messages go: standard error, and for a detached daemon a file or the system log.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::sync::OnceLock;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::text::escape::escaped;

/// Returns the parser of `--log-level`.
pub(super) fn level_parser() -> impl TypedValueParser<Value = LevelFilter> {
    PossibleValuesParser::new(["off", "error", "warn", "info", "debug"]).try_map(|name| name.parse::<LevelFilter>())
}

pub(super) enum LogDestination {
    File(File),
    System,
    /// A server's messages go to its holder.
    Holder,
}

/// While this is unset, messages go to standard error.
static DESTINATION: OnceLock<LogDestination> = OnceLock::new();

pub(super) fn start(level: LevelFilter) {
    // Only our own messages are shown, since those of the network libraries can hold credentials.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(LineLogger.with_filter(ours)));
    std::panic::set_hook(Box::new(|panic| write(Level::ERROR, &format!("internal error: {panic}"))));
    crate::report::panic::silence_contained();
}

pub(super) fn redirect(destination: LogDestination) {
    let _ = DESTINATION.set(destination);
}

/// Whether syslog or the journal is there to take a line.
pub(super) fn system_log_listens() -> bool {
    const SOCKET: &str = "/dev/log";
    UnixDatagram::unbound().and_then(|socket| socket.connect(SOCKET)).is_ok() || UnixStream::connect(SOCKET).is_ok()
}

/// A message that cannot be written has nowhere else to go.
fn write(level: Level, message: &str) {
    let (priority, label) = match level {
        Level::ERROR => (libc::LOG_ERR, ""),
        Level::WARN => (libc::LOG_WARNING, "warning: "),
        Level::INFO => (libc::LOG_INFO, ""),
        _ => (libc::LOG_DEBUG, "debug: "),
    };
    // A library's message can quote a name from a file too.
    let message = escaped(message);
    let line = format!("mpkgfs: {label}{message}\n");
    match DESTINATION.get() {
        None => crate::report::progress::suspend(|| _ = std::io::stderr().write_all(line.as_bytes())),
        Some(LogDestination::File(file)) => _ = (&*file).write_all(line.as_bytes()),
        Some(LogDestination::Holder) => crate::daemon::server::forward_log(level, &message.to_string()),
        Some(LogDestination::System) => crate::sys::syslog(priority, &message.to_string()),
    }
}

struct LineLogger;

impl<S: Subscriber> Layer<S> for LineLogger {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| _ = write!(message, "{value:?}"));
        write(*event.metadata().level(), &message);
    }
}
