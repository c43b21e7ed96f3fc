"""From nothing to Python's first output under containerd, on its own overlayfs snapshotter and on ours."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .engines import COLUMNS, PYTHON, FarImage, far_image, hold_to_targets, until_started
from .measure import Bench
from .questions import Question
from .shell import run

COLD, WARM = "containerd: first start", "containerd: later start"
QUESTIONS = [
    Question(
        "How soon does containerd start a container?",
        "From an empty containerd to Python's first output, with the image 20 ms away at 100 MB/s. "
        "Its own store is `ctr image pull` on the overlayfs snapshotter; the others use `mpkgfs register`.",
        rows={COLD: "First start, ms", WARM: "Later start, ms"},
        columns=COLUMNS,
    )
]

CTR = 'ctr --address "$PWD/node/containerd.sock"'
CONFIG = """version = 2
root = "{node}/root"
state = "{node}/run"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
grpc.address = "{node}/containerd.sock"
[proxy_plugins.mpkgfs]
type = "snapshot"
address = "{node}/snapshotter.sock"
"""


@contextmanager
def daemon(command: str, socket: str) -> Iterator[None]:
    with Path("node/log").open("a") as log:
        process = subprocess.Popen(shlex.split(command), stdout=log, stderr=log)
    try:
        run(f"for _ in {{1..600}}; do [ -S {socket} ] && exit; sleep 0.05; done; cat node/log; exit 1")
        yield
    finally:
        process.terminate()
        process.wait()


@contextmanager
def empty_node(mpkgfs: str, source: str | None) -> Iterator[None]:
    """A containerd that has no image, and our snapshotter if there is a source."""
    run(f"rm -rf node; mkdir node; {mpkgfs} init node/repo")
    Path("node/config.toml").write_text(CONFIG.format(node=Path("node").resolve()))
    with ExitStack() as stack:
        stack.callback(run, "rm -rf node")
        if source is not None:
            flags = "--cache node/cache --state node/state --address node/snapshotter.sock"
            stack.enter_context(daemon(f"{mpkgfs} snapshotter {source} {flags}", "node/snapshotter.sock"))
            stack.callback(run, f"{mpkgfs} unmount node/state/mount")
        stack.enter_context(daemon("containerd --config node/config.toml", "node/containerd.sock"))
        run(f"{CTR} version; sync")
        yield


def starts(bench: Bench, far: FarImage, subject: str) -> None:
    mpkgfs, image = bench.workload.mpkgfs, far.reference
    register = f"{image} --containerd node/containerd.sock"
    source, fetch = {
        "own store": (None, f"{CTR} image pull --plain-http --snapshotter overlayfs {image}"),
        "pushed store": (far.store_url, f"{mpkgfs} register {far.store_url} --cache node/cache {register}"),
        "mpkgfs pull": (
            "node/repo",
            f"{mpkgfs} pull node/repo {image} --plain-http; {mpkgfs} register node/repo {register}",
        ),
    }[subject]
    snapshotter = "overlayfs" if source is None else "mpkgfs"
    start = f"{CTR} run --rm --snapshotter {snapshotter} {image} bench{os.getpid()} {PYTHON}"
    with empty_node(mpkgfs, source):
        bench.add(COLD, subject, until_started(f"({fetch}) > /dev/null; {start}"))
        # What the pull left unwritten would slow the next start.
        run("sync")
        for _ in range(3):
            bench.add(WARM, subject, until_started(start))


def containerd(bench: Bench) -> None:
    with far_image(bench) as far:
        for _ in range(bench.runs):
            for subject in ("own store", "pushed store", "mpkgfs pull"):
                starts(bench, far, subject)
    hold_to_targets(bench, "containerd", COLD, WARM)
