"""Import, many items, and many entries."""

import json
from functools import partial
from pathlib import Path

from .local import walk
from .measure import Bench
from .questions import Question
from .shell import run, timed, warm
from .workload import NO_AVX512, Workload, server_pid, unmount, write_entries

ITEM_COUNTS = (10_000, 100_000)
ENTRY_COUNTS = (100_000, 1_000_000)

QUESTIONS = [
    Question(
        "How long does an import take?",
        "The Debian tree's tar into a new repository, until it is on disk: cfsctl and tar are followed by `sync`.",
        rows={
            "import": "Import, ms",
            "import, peak MB": "Peak memory, MB",
            "second import, new objects": "Objects that a second import adds",
        },
        columns={"mpkgfs": "mpkgfs", "mpkgfs, no AVX-512": "without AVX-512", "cfsctl": "cfsctl", "tar": "`tar -x`"},
    ),
    Question(
        "Can a repository hold many items?",
        "Each item is one small imported file. Every listing is the first of its mount or process.",
        rows={
            "mount": "Mount, ms",
            "ls -l, mounted": "`ls -l` of `files/` in the mount, ms",
            "ls -l, not mounted": "`mpkgfs ls -l`, with no mount, ms",
        },
    ),
    Question(
        "Can a tar hold many files?",
        "`find -printf %s` on a fresh mount. Nine files in ten are so small that they are kept with the tar's "
        "headers. Each of the others takes about 70 bytes more memory, or 100 with SHA-512.",
        rows={
            "walk, one directory": "List them in one directory, ms",
            "walk, many directories": "List them in directories of 1,000, ms",
            "walk, one directory, peak bytes an entry": "Memory in one directory, bytes a file",
            "walk, many directories, peak bytes an entry": "Memory in directories of 1,000, bytes a file",
        },
    ),
]


def importing(bench: Bench) -> None:
    mpkgfs, tar = bench.workload.mpkgfs, bench.workload.tar("rootfs")
    warm(tar)
    commands = {
        "mpkgfs": f"/usr/bin/time -f %M -o peak {mpkgfs} import fresh {tar}",
        "mpkgfs, no AVX-512": f"{NO_AVX512} {mpkgfs} import fresh {tar}",
        "cfsctl": f"cfsctl --repo fresh init --insecure; cfsctl --repo fresh oci import-layer $DIGEST rootfs < {tar}; sync",
        "tar": f"mkdir fresh; tar -C fresh -xf {tar}; sync",
    }
    digest = f"sha256:{run(f'sha256sum {tar}').split()[0]}"
    run("rm -rf fresh fresh-*")
    for number in range(bench.runs):
        for name, command in commands.items():
            run("sync")
            bench.add("import", name, timed(f"DIGEST={digest}; {command}"))
            if name == "mpkgfs":
                bench.add("import, peak MB", name, int(Path("peak").read_text()) * 1024 / 1e6)
                again = json.loads(run(f"{mpkgfs} import fresh {tar} --json"))
                bench.add("second import, new objects", name, again[0]["new_objects"])
            # Kept until the end: ext4 is slow to reuse inodes that were freed seconds ago.
            run(f"mv fresh 'fresh-{number}-{name}'")
    run("rm -rf fresh-*")
    bench.within("import", 0.6, peer="cfsctl", what="Import, times cfsctl")
    bench.within("import", 0.5, "mpkgfs, no AVX-512", "cfsctl", "Import without AVX-512, times cfsctl")
    bench.at_most("Import, peak memory in MB", bench.median("import, peak MB", "mpkgfs"), 100)
    bench.at_most("Objects that a second import adds", bench.median("second import, new objects", "mpkgfs"), 0)


def repository_of_items(workload: Workload, count: int) -> str:
    """Kept from run to run, since filling it takes longer than all that is measured on it."""
    path = f"items-{count}.repo"
    files = f"rm -rf items; mkdir items; for n in $(seq {count}); do echo $n > items/$n; done"
    imports = f"seq -f items/%.0f {count} | xargs -r -n 2000 {workload.mpkgfs} import {path} > /dev/null"
    return workload.make(path, f"{files}; {workload.mpkgfs} init {path}; {imports}; rm -r items")


def time_listing(command: str, count: int) -> float:
    milliseconds = timed(f"{command} > listing")
    run(f"[ $(grep -vc ^total listing) = {count} ]")
    return milliseconds


def items(bench: Bench) -> None:
    mpkgfs = bench.workload.mpkgfs
    repositories = {count: repository_of_items(bench.workload, count) for count in (0, *ITEM_COUNTS)}
    warm(" ".join(repositories.values()))
    for _ in range(3 * bench.runs):
        for count, repository in repositories.items():
            try:
                bench.add("mount", f"{count:,} items", timed(f"{mpkgfs} mount {repository} mnt; ls mnt"))
            finally:
                unmount()
    for _ in range(bench.runs):
        for count in ITEM_COUNTS:
            subject, repository = f"{count:,} items", repositories[count]
            bench.add("ls -l, not mounted", subject, time_listing(f"{mpkgfs} ls -l {repository} files", count))
            try:
                run(f"{mpkgfs} mount {repository} mnt")
                bench.add("ls -l, mounted", subject, time_listing("ls -l mnt/files", count))
            finally:
                unmount()
    few, many = (f"{count:,} items" for count in ITEM_COUNTS)
    bench.within("mount", 2, few, "0 items", f"Mount {few}, times none")
    bench.within("ls -l, mounted", 12, many, few, f"List {many} in a mount, times {few}")
    bench.within("ls -l, not mounted", 12, many, few, f"List {many} with no mount, times {few}")


def peak_bytes(pid: int) -> int:
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines() if "Vm" in line)
    return int(status["VmHWM"].split()[0]) * 1024


def entries(bench: Bench) -> None:
    workload = bench.workload
    for shape, per_directory in (("one directory", 10**9), ("many directories", 1000)):
        work = f"walk, {shape}"
        for count in ENTRY_COUNTS:
            tar, subject = f"entries-{count}-{per_directory}.tar", f"{count:,} files"
            workload.make(tar, partial(write_entries, count=count, per_directory=per_directory))
            repository = workload.repository(f"{tar}.repo", tar)
            for _ in range(bench.runs):
                try:
                    run(f"{workload.mpkgfs} mount {repository} mnt")
                    server = server_pid(workload.mpkgfs)
                    idle = peak_bytes(server)
                    bench.add(work, subject, walk(f"mnt/layers/{tar}"))
                    bench.add(f"{work}, peak bytes an entry", subject, (peak_bytes(server) - idle) / count)
                finally:
                    unmount()
        few, many = (f"{count:,} files" for count in ENTRY_COUNTS)
        bench.within(work, 12, many, few, f"List {many} in {shape}, times {few}")
        each = bench.median(f"{work}, peak bytes an entry", many)
        bench.at_most(f"Memory for {many} in {shape}, bytes a file", each, 200)
