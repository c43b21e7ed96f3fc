"""What real Wasm takes in a repository beside zstd, and how long its first read takes.

MPKGFS_EARLIER names an mpkgfs that stores Wasm in format version 1, which reads are compared with.
"""

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from .measure import Bench
from .questions import Question
from .shell import run, warm
from .workload import Subject, Workload, mounted

COMPONENT_PREAMBLE = b"\0asm\x0d\0\1\0"
ESBUILD_RELEASES = ("0.24.0", "0.24.1", "0.24.2")


@dataclass(frozen=True)
class Case:
    name: str
    inputs: tuple[str, ...]
    """Imported in this order. The last one is measured."""
    peer: str
    """Prints the bytes that its cost is compared with."""
    bound: float


def section(kind: int, body: bytes) -> bytes:
    size, header = len(body), bytearray([kind])
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*header, size]) + body


def fetch(workload: Workload) -> None:
    for release in ESBUILD_RELEASES:
        archive = f"esbuild-wasm-{release}.tgz"
        unpack = f"tar -xOf {archive} package/esbuild.wasm > esbuild-{release}.wasm; rm {archive}"
        workload.make(f"esbuild-{release}.wasm", f"npm pack --silent esbuild-wasm@{release}; {unpack}")
    run(f"cp '{workload.folder.parent}'/wasm/{{pyodide,python-one,python-two}}.wasm .")
    module = Path("esbuild-0.24.0.wasm").read_bytes()
    Path("signed.wasm").write_bytes(module + section(0, b"\x09signature" + bytes(range(64))))
    Path("wrapped.wasm").write_bytes(COMPONENT_PREAMBLE + section(1, module))


def first(name: str, path: str) -> Case:
    return Case(f"{name}, first", (path,), f"zstd -3 -c {path}", 1.15)


def following(name: str, *paths: str) -> Case:
    return Case(name, paths, f"zstd -qq -3 --patch-from {paths[-2]} -c {paths[-1]}", 1.5)


CASES = (
    first("esbuild 0.24.0", "esbuild-0.24.0.wasm"),
    first("componentize-py", "python-one.wasm"),
    first("pyodide", "pyodide.wasm"),
    Case("esbuild, signed", ("esbuild-0.24.0.wasm", "signed.wasm"), "cat signed.wasm", 0.01),
    Case("esbuild, in a component", ("esbuild-0.24.0.wasm", "wrapped.wasm"), "cat wrapped.wasm", 0.01),
    following("esbuild 0.24.0 to 0.24.2", "esbuild-0.24.0.wasm", "esbuild-0.24.2.wasm"),
    following("componentize-py, second build", "python-one.wasm", "python-two.wasm"),
    following("esbuild, third release", *(f"esbuild-{release}.wasm" for release in ESBUILD_RELEASES)),
)

EARLIER = "format version 1"
QUESTIONS = [
    Question(
        "What does Wasm take in a repository?",
        "What an import adds to `objects/`. The reference is `zstd -3` for a first binary, the file's size for one "
        "that was signed or wrapped, and `zstd -3 --patch-from` for a next version. "
        "*Format version 1* is what [earlier releases](wasm.md#stores-of-earlier-releases) stored.",
        {f"{case.name}: kB": f"{case.name}, kB" for case in CASES},
    ),
    Question(
        "How fast is stored Wasm read?",
        "One file from start to end, on a fresh mount with the repository's files cached.",
        {f"{case.name}: first read": f"{case.name}, ms" for case in CASES},
    ),
]


def object_bytes(repository: str) -> int:
    return sum(path.stat().st_size for path in Path(repository).glob("objects/*/*"))


def cost(binary: str, repository: str, case: Case) -> int:
    """Makes the repository anew, and returns what the last input added to it."""
    run(f"rm -rf {repository}")
    for path in case.inputs[:-1]:
        run(f"{binary} import {repository} {path}")
    before = object_bytes(repository)
    run(f"{binary} import {repository} {case.inputs[-1]}")
    return object_bytes(repository) - before


def first_read(subject: Subject, path: str) -> float:
    """Milliseconds to open and read the file on a fresh mount, as `cat` would."""
    warm(subject.backing)
    with mounted(subject) as root:
        buffer, start = bytearray(128 << 10), time.perf_counter()
        with Path(root, path).open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
        elapsed = (time.perf_counter() - start) * 1000
        run(f"cmp {root}/{path} {path}")
    return elapsed


def stored(bench: Bench) -> None:
    fetch(bench.workload)
    binaries = {"mpkgfs": bench.workload.mpkgfs}
    if earlier := os.environ.get("MPKGFS_EARLIER"):
        binaries[EARLIER] = f"'{earlier}'"
    else:
        print("MPKGFS_EARLIER is not set, so reads of Wasm are compared with nothing", file=sys.stderr)
    for case in CASES:
        size, read, subjects = f"{case.name}: kB", f"{case.name}: first read", []
        for number, (name, binary) in enumerate(binaries.items()):
            repository = f"wasm-repo-{number}"
            bench.add(size, name, cost(binary, repository, case) / 1000)
            subjects.append(Subject(name, f"{binary} mount {repository} mnt", "mnt/files", repository))
        bench.add(size, "reference", int(run(f"{case.peer} | wc -c")) / 1000)
        bench.within(size, case.bound, peer="reference", what=f"Stored Wasm, {case.name}, times the reference")
        for _ in range(bench.runs):
            for subject in subjects:
                bench.add(read, subject.name, first_read(subject, case.inputs[-1]))
        if earlier:
            bench.within(read, 3, peer=EARLIER, what=f"First read of Wasm, {case.name}, times {EARLIER}")
