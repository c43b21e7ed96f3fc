"""Walking, reading and running from a local store, beside the peers."""

import os
import time
from dataclasses import replace
from pathlib import Path

from .measure import Bench, check_same
from .questions import Question
from .shell import run, timed, warm
from .workload import NO_AVX512, Subject, mounted, unmount

WITH_PEERS = {name: name for name in ("mpkgfs", "composefs", "ext4", "cfsctl FUSE", "squashfuse_ll", "ratarmount")}

QUESTIONS = [
    Question(
        "How fast are an image's files listed and read?",
        "The Debian tree on a fresh mount: `find -printf %s` twice, and then `cat` of every file that is not empty, "
        "twice. For mpkgfs, the first listing includes loading its index of the tree.",
        rows={
            "first walk": "List every file, ms",
            "walk again": "List them again, ms",
            "first read": "Read every file, ms",
            "read again": "Read them again, ms",
            "first walk, caches dropped": "List every file, from disk, ms",
            "first read, caches dropped": "Read every file, from disk, ms",
        },
        columns=WITH_PEERS,
    ),
    Question(
        "How soon does a program start?",
        "Mounting the Debian tree and running its Python in a chroot. The few imports are json, asyncio, ssl, sqlite3, "
        "http.server and unittest. *Recorded* means that an earlier such start ran under `mount --record`.",
        rows={
            "start": "Python with a few imports, ms",
            "start, caches dropped": "The same from disk, ms",
            "mount and Python": "Python and its whole library, ms",
            "mount and Python, caches dropped": "Its whole library from disk, ms",
        },
        columns={"mpkgfs": "mpkgfs", "mpkgfs, recorded": "mpkgfs, recorded", **WITH_PEERS},
    ),
    Question(
        "How fast is a large file read?",
        "`cat` on a fresh mount. mpkgfs keeps the Debian tree's tar as its 11,000 members and joins them as it is "
        "read; the others hold it as one file. *Passthrough* is `--passthrough --verify off`.",
        rows={
            "1 GiB file": "A file of 1 GiB, ms",
            "rootfs.tar": "The tar, ms",
            "1 GiB file, caches dropped": "A file of 1 GiB, from disk, ms",
            "rootfs.tar, caches dropped": "The tar, from disk, ms",
        },
        columns={"mpkgfs": "mpkgfs", "mpkgfs, passthrough": "mpkgfs, passthrough", **WITH_PEERS},
    ),
    Question(
        "Does a small read of a large file cost more?",
        "Opening a file on a fresh mount of mpkgfs, and reading 4 KiB from its middle.",
        rows={"first 4 KiB, µs": "Open and read, µs"},
        columns={"mpkgfs, 1MiB": "a file of 1 MiB", "mpkgfs, 1GiB": "a file of 1 GiB"},
    ),
    Question(
        "What does checking every byte cost?",
        "mpkgfs alone, on a fresh mount. The second column stands in for most AMD and desktop processors.",
        rows={"first read": "Read every file of the Debian tree, ms", "1 GiB file": "Read a file of 1 GiB, ms"},
        columns={
            "mpkgfs": "as it comes",
            "mpkgfs, no AVX-512": "without AVX-512",
            "mpkgfs, SHA-512": "`init --hash sha512`",
            "mpkgfs, verify off": "`--verify off`",
        },
    ),
]

FEW_IMPORTS = "import json,asyncio,ssl,sqlite3,http.server,unittest"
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
    workload = bench.workload
    subjects = [
        workload.our_image(),
        workload.our_image(", verify off", "--verify off"),
        workload.our_image(", no AVX-512", environment=NO_AVX512),
        workload.our_image(", SHA-512", hash_name="sha512"),
        *workload.peers("rootfs", bench.quick),
    ]
    check_subjects(subjects)
    for subject, state in bench.rounds(subjects):
        with mounted(subject) as root:
            bench.add(f"first walk{state}", subject.name, walk(root))
            if not state:
                bench.add("walk again", subject.name, walk(root))
            bench.add(f"first read{state}", subject.name, timed(read_command(root)))
            if not state:
                bench.add("read again", subject.name, timed(read_command(root)))
    bench.within("first walk", 1.0, peer="composefs", what="List every file, times composefs")
    bench.within("first walk", 4, what="List every file, times ext4")
    bench.within("walk again", 1.15, what="List them again, times ext4")
    bench.within("first read", 1.4, peer="composefs", what="Read every file, times composefs")
    bench.within("first read", 2.5, what="Read every file, times ext4")
    bench.within("first read", 2, "mpkgfs, verify off", what="Read every file with `--verify off`, times ext4")
    bench.within("read again", 1.15, what="Read them again, times ext4")


def recorded(bench: Bench) -> Subject:
    """In a repository of its own, since every later mount follows a record."""
    workload = bench.workload
    repository = workload.repository("rootfs-image.recorded", workload.image("rootfs"))
    mount = f"{workload.mpkgfs} mount {repository} mnt"
    subject = Subject("mpkgfs, recorded", mount, workload.our_image().root, repository)
    try:
        run(f"{mount} --record; {python_command(subject.root, FEW_IMPORTS)}; {workload.mpkgfs} unmount mnt")
    finally:
        unmount()
    return subject


def time_starts(bench: Bench, work: str, program: str, subjects: list[Subject]) -> None:
    for subject, state in bench.rounds(subjects):
        try:
            bench.add(
                f"{work}{state}", subject.name, timed(f"{subject.mount}; {python_command(subject.root, program)}")
            )
        finally:
            unmount()


def python(bench: Bench) -> None:
    subjects = [bench.workload.our_image(), *bench.workload.peers("rootfs", bench.quick)]
    time_starts(bench, "start", FEW_IMPORTS, [*subjects, recorded(bench)])
    time_starts(bench, "mount and Python", IMPORT_ALL, subjects)
    bench.within("start", 1.5, peer="composefs", what="Start Python with a few imports, times composefs")
    bench.within("start", 1.25, "mpkgfs, recorded", "composefs", "That start when recorded, times composefs")
    bench.within("mount and Python", 2, what="Start Python and import its whole library, times ext4")


def first_block(path: str) -> float:
    """Microseconds to open a file and read 4 KiB from its middle."""
    middle = Path(path).stat().st_size // 2
    start = time.perf_counter()
    with Path(path).open("rb", buffering=0) as file:
        os.pread(file.fileno(), 4096, middle)
    return (time.perf_counter() - start) * 1e6


def large(bench: Bench) -> None:
    workload = bench.workload
    ours = workload.ours("large")
    subjects = [
        ours,
        workload.ours("large", ", verify off", "--verify off"),
        replace(ours, name="mpkgfs, no AVX-512", mount=f"{NO_AVX512} {ours.mount}"),
        workload.ours("large", ", SHA-512", hash_name="sha512"),
        workload.ours("large", ", passthrough", "--passthrough --verify off"),
        *workload.peers("large", bench.quick),
    ]
    check_subjects(subjects)
    for subject, state in bench.rounds(subjects):
        with mounted(subject) as root:
            # Ours is spliced from the members. The others hold the tar as one file.
            tar = "mnt/files/rootfs.tar" if subject.name.startswith("mpkgfs") else f"{root}/rootfs.tar"
            bench.add(f"1 GiB file{state}", subject.name, timed(f"cat {root}/1GiB > /dev/null"))
            bench.add(f"rootfs.tar{state}", subject.name, timed(f"cat {tar} > /dev/null"))
            run(f"cmp {tar} rootfs.tar")
    warm(ours.backing)
    for _ in range(3 * bench.runs):
        for size in ("1MiB", "1GiB"):
            with mounted(ours) as root:
                bench.add("first 4 KiB, µs", f"mpkgfs, {size}", first_block(f"{root}/{size}"))
    speed = bench.median("1 GiB file", "ext4") / bench.median("1 GiB file", "mpkgfs, passthrough")
    bench.at_least("Read 1 GiB with passthrough, share of ext4's speed", speed, 0.9)
    bench.within("first 4 KiB, µs", 3, "mpkgfs, 1GiB", "mpkgfs, 1MiB", "Read 4 KiB of 1 GiB, times 4 KiB of 1 MiB")
