//! What the process's control group and resource limits leave it.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use rustix::process::{Resource, getrlimit};

const CGROUPS: &str = "/sys/fs/cgroup";

/// Returns the files that may limit the memory of a process with this `/proc/self/cgroup`, in either version.
fn memory_limit_files(memberships: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for line in memberships.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (top, names): (_, &[_]) = match controllers {
            "" => (PathBuf::from(CGROUPS), &["memory.max", "memory.high"]),
            "memory" => (Path::new(CGROUPS).join("memory"), &["memory.limit_in_bytes"]),
            _ => continue,
        };
        // A group is bound by those above it too. In a container, only the top may be visible.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| top.join(group).join(name)));
        }
    }
    files
}

/// Returns the rlimit on memory, which counts what is reserved and never touched too.
pub(crate) fn address_space_limit() -> Option<u64> {
    [Resource::Data, Resource::As].into_iter().filter_map(|resource| getrlimit(resource).current).min()
}

/// Returns the lowest limit on the process's memory.
pub(crate) fn memory_limit() -> Option<u64> {
    let files = memory_limit_files(&std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default());
    let limits = files.iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(address_space_limit()).min()
}

pub(crate) fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    size.split_whitespace().next()?.parse::<u64>().ok().map(|kib| kib << 10)
}

/// Says what the kernel means by "try again" when it refuses a process or a thread.
pub(crate) fn explain_spawn(failure: io::Error) -> io::Error {
    if failure.kind() != io::ErrorKind::WouldBlock {
        return failure;
    }
    io::Error::other("a limit on tasks has been reached (TasksMax=, ulimit -u)")
}

/// Returns how many more threads can run, up to `most`. It starts them, since several limits may apply, and not all
/// can be read.
pub(crate) fn spare_threads(most: usize) -> usize {
    let gate = RwLock::new(());
    std::thread::scope(|scope| {
        let closed = gate.write();
        let spawn = |_| std::thread::Builder::new().stack_size(32 << 10).spawn_scoped(scope, || drop(gate.read())).ok();
        let threads: Vec<_> = (0..most).map_while(spawn).collect();
        drop(closed);
        threads.into_iter().filter_map(|thread| thread.join().ok()).count()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_memory_limit_is_looked_for_in_the_group_and_above_it() {
        let files = memory_limit_files("5:cpu,cpuacct:/x\n4:memory:/a:b\n0::/c\n");
        let expected = [
            "memory/a:b/memory.limit_in_bytes",
            "memory/memory.limit_in_bytes",
            "c/memory.max",
            "c/memory.high",
            "memory.max",
            "memory.high",
        ];
        assert_eq!(files, expected.map(|file| Path::new(CGROUPS).join(file)));
    }
}
