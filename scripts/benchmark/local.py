"""Walking, reading and running from a local store, beside the peers."""

import os
import time
from pathlib import Path

from .measure import FUSE_PEERS, Bench, check_same
from .shell import run, timed, warm
from .workload import Subject, mounted, unmount

IMPORT_ALL = """
import sys
for name in sorted(sys.stdlib_module_names - {"antigravity", "this", "idlelib", "turtledemo"}):
    try:
        __import__(name)
    except ImportError:
        pass
assert len(sys.modules) > 300
"""


def walk(root: str) -> float:
    return timed(f"find {root} -printf %s > /dev/null")


def read_command(root: str) -> str:
    """Not the empty files, which cfsctl's FUSE mode fails to open."""
    return f"find {root} -type f -size +0 -print0 | xargs -0 cat > /dev/null"


def python_command(root: str, program: str = IMPORT_ALL) -> str:
    return f"chroot {root} /usr/bin/python3 -B -W ignore -c '{program}'"


def digest(root: str) -> str:
    """Without /run, which cfsctl empties."""
    files = "find . -path ./run -prune -o -type f -size +0 -print0 | sort -z"
    return run(f"cd {root}; {files} | xargs -0 cksum | sha256sum")


def check_subjects(subjects: list[Subject]) -> None:
    digests = {}
    for subject in subjects:
        with mounted(subject) as root:
            digests[subject.name] = digest(root)
    check_same(digests)


def tree(bench: Bench) -> None:
    subjects = bench.workload.subjects("rootfs", bench.quick)
    check_subjects(subjects)
    for subject, state in bench.rounds(subjects):
        with mounted(subject) as root:
            bench.add(f"first walk{state}", subject.name, walk(root))
            if not state:
                bench.add("walk again", subject.name, walk(root))
            bench.add(f"first read{state}", subject.name, timed(read_command(root)))
            if not state:
                bench.add("read again", subject.name, timed(read_command(root)))
    bench.within("first walk", 4)
    bench.faster("first walk", 3, FUSE_PEERS)
    bench.within("first read", 2.5)
    bench.within("first read", 2, "mpkgfs, verify off")
    bench.faster("first read", 3, FUSE_PEERS)
    bench.within("walk again", 1.15)
    bench.within("read again", 1.15)


def python(bench: Bench) -> None:
    for subject, state in bench.rounds(bench.workload.subjects("rootfs", bench.quick)):
        try:
            bench.add(
                f"mount and Python{state}", subject.name, timed(f"{subject.mount}; {python_command(subject.root)}")
            )
        finally:
            unmount()
    bench.within("mount and Python", 2)


def first_block(path: str) -> float:
    """Microseconds to open a file and read 4 KiB from its middle."""
    middle = Path(path).stat().st_size // 2
    start = time.perf_counter()
    with Path(path).open("rb", buffering=0) as file:
        os.pread(file.fileno(), 4096, middle)
    return (time.perf_counter() - start) * 1e6


def large(bench: Bench) -> None:
    subjects = bench.workload.subjects("large", bench.quick)
    check_subjects(subjects)
    for subject, state in bench.rounds(subjects):
        with mounted(subject) as root:
            # Ours is spliced from the members. The others hold the tar as one file.
            tar = "mnt/files/rootfs.tar" if subject.name.startswith("mpkgfs") else f"{root}/rootfs.tar"
            bench.add(f"1 GiB file{state}", subject.name, timed(f"cat {root}/1GiB > /dev/null"))
            bench.add(f"rootfs.tar{state}", subject.name, timed(f"cat {tar} > /dev/null"))
            run(f"cmp {tar} rootfs.tar")
    ours = bench.workload.ours("large")
    warm(ours.backing)
    for _ in range(3 * bench.runs):
        for size in ("1MiB", "1GiB"):
            with mounted(ours) as root:
                bench.add("first 4 KiB, µs", f"mpkgfs, {size}", first_block(f"{root}/{size}"))
    bench.faster("1 GiB file", 2, ("squashfuse_ll",))
    bench.faster("rootfs.tar", 2, ("squashfuse_ll",))
    speed = bench.median("1 GiB file", "ext4") / bench.median("1 GiB file", "mpkgfs, passthrough")
    bench.at_least("1 GiB file: ext4 / mpkgfs, passthrough", speed, 0.9)
    bench.within("first 4 KiB, µs", 3, "mpkgfs, 1GiB", "mpkgfs, 1MiB")


def busy_and_idle_ticks() -> tuple[int, int]:
    user, nice, system, idle, *_ = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system, idle


def readers(bench: Bench) -> None:
    """The same files are read by one reader, and by two that take half each."""
    ours = bench.workload.ours("rootfs")
    warm(ours.backing)
    for _ in range(bench.runs):
        for label, joint in (("one reader", ";"), ("two readers", "&")):
            with mounted(ours) as root:
                run(f"find {root} -type f > list; split -n l/2 list half-")
                read = "xargs -d '\\n' cat > /dev/null <"
                before = busy_and_idle_ticks()
                bench.add("two halves", f"mpkgfs, {label}", timed(f"{read} half-aa {joint} {read} half-ab; wait"))
                busy, idle = (after - start for after, start in zip(busy_and_idle_ticks(), before, strict=True))
                bench.add("two halves, % of all cores busy", f"mpkgfs, {label}", 100 * busy / (busy + idle))
    gain = bench.median("two halves", "mpkgfs, one reader") / bench.median("two halves", "mpkgfs, two readers")
    bench.at_least("two halves: one reader / two readers", gain, 1.4)
