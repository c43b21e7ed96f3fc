//! The lines of `status`.

use chrono::{DateTime, Local};
use indicatif::HumanBytes as Bytes;

use crate::cli::output::counted;
use crate::daemon::status::{ServerStatus, Status};
use crate::store::FillStatus;
use crate::text::escape::escaped;

/// `--json` has all of them.
const SHOWN_ITEMS: usize = 20;

type Rows = Vec<(&'static str, String)>;

pub(super) fn lines(mounts: &[Status]) -> Vec<String> {
    let mut lines = Vec::new();
    for mount in mounts {
        if !lines.is_empty() {
            lines.push(String::new());
        }
        lines.push(escaped(&mount.holder.mountpoint).to_string());
        lines.extend(rows(mount).iter().map(|(label, value)| format!("  {label:<9}{}", escaped(value))));
    }
    lines
}

fn rows(Status { holder, server }: &Status) -> Rows {
    let process = holder.server_pid.map_or("none".to_owned(), |pid| format!("process {pid}"));
    let version = server.as_ref().map_or("not answering".to_owned(), |server| format!("mpkgfs {}", server.version));
    let (restarts, reloads) = (counted(holder.restarts, "restart"), counted(holder.reloads, "reload"));
    let mut rows = vec![
        ("source", holder.source.clone()),
        ("holder", format!("process {}, mpkgfs {}", holder.pid, holder.holder_version)),
        ("server", format!("{process}, {version}; {restarts}, {reloads}")),
    ];
    if let Some(server) = server {
        add_server_rows(server, &mut rows);
    }
    for incident in &holder.errors {
        let time = DateTime::from_timestamp(incident.time as i64, 0).unwrap_or_default().with_timezone(&Local);
        rows.push(("error", format!("{} {}", time.format("%F %T"), incident.message)));
    }
    rows
}

fn add_server_rows(server: &ServerStatus, rows: &mut Rows) {
    rows.push(("served", Bytes(server.served_bytes).to_string()));
    if let Some(cache) = &server.cache {
        rows.push(("fetched", Bytes(server.fetched_bytes).to_string()));
        rows.push(("cache", format!("{} of {} in {}", Bytes(cache.bytes), Bytes(cache.limit), cache.folder)));
    }
    rows.extend(server.fills.iter().map(|fill| ("fill", fill_row(fill))));
    rows.push(("indexes", format!("{} in memory", Bytes(server.index_bytes))));
    let mut items: Vec<_> = server.items.iter().collect();
    items.sort_by_key(|item| !item.removed);
    for item in items.iter().take(SHOWN_ITEMS) {
        rows.push(("in use", format!("{}{}", item.path, if item.removed { " (removed)" } else { "" })));
    }
    if items.len() > SHOWN_ITEMS {
        rows.push(("in use", format!("{} more, which --json lists", items.len() - SHOWN_ITEMS)));
    }
}

fn fill_row(FillStatus { source, layer, total_bytes, progress }: &FillStatus) -> String {
    let layer = layer.map(|diff_id| format!(", layer {}", &diff_id.hex()[..12])).unwrap_or_default();
    let problem = progress.problem.as_ref().map(|problem| format!("; {problem}")).unwrap_or_default();
    format!("{} of {}: {source}{layer}{problem}", Bytes(progress.done_bytes), Bytes(*total_bytes))
}
