"""Import, many items, and many entries."""

import json
import subprocess
import time
from functools import partial
from pathlib import Path

from .local import walk
from .measure import Bench
from .shell import run, timed, warm
from .workload import unmount, write_entries


def importing(bench: Bench) -> None:
    mpkgfs, tar = bench.workload.mpkgfs, bench.workload.tar("rootfs")
    warm(tar)
    commands = {
        "mpkgfs": f"/usr/bin/time -f %M -o peak {mpkgfs} import fresh {tar}",
        "cfsctl": f"cfsctl --repo fresh init --insecure; cfsctl --repo fresh oci import-layer $DIGEST rootfs < {tar}; sync",
        "tar": f"mkdir fresh; tar -C fresh -xf {tar}; sync",
    }
    digest = f"sha256:{run(f'sha256sum {tar}').split()[0]}"
    for number in range(bench.runs):
        for name, command in commands.items():
            run("sync")
            bench.add("import", name, timed(f"DIGEST={digest}; {command}"))
            if name == "mpkgfs":
                bench.add("import, peak MB", name, int(Path("peak").read_text()) * 1024 / 1e6)
                again = json.loads(run(f"{mpkgfs} import fresh {tar} --json"))
                bench.add("second import, new objects", name, again[0]["new_objects"])
            # Kept until the end: ext4 is slow to reuse inodes that were freed seconds ago.
            run(f"mv fresh fresh-{number}-{name}")
    run("rm -rf fresh-*")
    bench.within("import", 0.6, peer="cfsctl")
    bench.at_most("import: peak MB", bench.median("import, peak MB", "mpkgfs"), 100)
    bench.at_most("second import: new objects", bench.median("second import, new objects", "mpkgfs"), 0)


def items(bench: Bench) -> None:
    workload = bench.workload
    workload.make("items", "mkdir items; for n in $(seq 10000); do echo $n > items/$n; done")
    run(f"{workload.mpkgfs} init empty.repo")
    repositories = {"mpkgfs, empty": "empty.repo", "mpkgfs, 10,000 items": workload.repository("items.repo", "items/*")}
    for _ in range(3 * bench.runs):
        for name, repository in repositories.items():
            try:
                bench.add("mount", name, timed(f"{workload.mpkgfs} mount {repository} mnt; ls mnt"))
            finally:
                unmount()
    bench.within("mount", 2, "mpkgfs, 10,000 items", "mpkgfs, empty")


def peak_bytes(pid: int) -> int:
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines() if "Vm" in line)
    return int(status["VmHWM"].split()[0]) * 1024


def entries(bench: Bench) -> None:
    workload = bench.workload
    for shape, per_directory in (("one directory", 10**9), ("many directories", 1000)):
        work = f"walk, {shape}"
        for count in (100_000, 1_000_000):
            tar = f"entries-{count}-{per_directory}.tar"
            workload.make(tar, partial(write_entries, count=count, per_directory=per_directory))
            repository = workload.repository(f"{tar}.repo", tar)
            for _ in range(bench.runs):
                daemon = subprocess.Popen(["bash", "-c", f"exec {workload.mpkgfs} mount -f {repository} mnt"])
                try:
                    while not Path("mnt/layers").exists() and daemon.poll() is None:
                        time.sleep(0.01)
                    idle = peak_bytes(daemon.pid)
                    bench.add(work, f"mpkgfs, {count:,}", walk(f"mnt/layers/{tar}"))
                    bench.add(
                        f"{work}, peak bytes an entry", f"mpkgfs, {count:,}", (peak_bytes(daemon.pid) - idle) / count
                    )
                finally:
                    unmount()
                    daemon.wait()
        bench.within(work, 12, "mpkgfs, 1,000,000", "mpkgfs, 100,000")
        each = bench.median(f"{work}, peak bytes an entry", "mpkgfs, 1,000,000")
        bench.at_most(f"a million entries, {shape}: peak bytes each", each, 200)
