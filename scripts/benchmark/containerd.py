"""Pulls and starts under containerd 2, on its own overlayfs snapshotter and on ours."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .engines import COLUMNS, LATER_WORK, PYTHON, FarImage, far_image, hold_to_targets, later_work, until_started
from .measure import Bench
from .questions import Question
from .shell import run, timed
from .workload import Workload

COLD, WARM, NEAR = "containerd: first start", "containerd: later start", "containerd: pull from next door"
QUESTIONS = [
    Question(
        "How soon does containerd start a container?",
        "From an empty containerd 2 to Python's first output, with the image 20 ms away at 100 MB/s. Its own store and "
        "the differ get it by `ctr image pull`, and the others by `mpkgfs register`. The nearby registry has no delay. "
        "The last two rows are timed inside a new container, after an earlier one has done the same.",
        rows={
            COLD: "First start, ms",
            NEAR: "Pull from a nearby registry, ms",
            WARM: "Later start, ms",
            **{f"containerd: {work}": f"{work}, ms" for work in LATER_WORK},
        },
        columns={**COLUMNS, "differ": "through the differ"},
    )
]

CTR = 'node/bin/ctr --address "$PWD/node/containerd.sock"'
MANUAL = Path(__file__).resolve().parents[2] / "docs/kubernetes.md"
OWN_SETTINGS = """root = "{node}/root"
state = "{node}/run"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.cri.v1.runtime", "io.containerd.internal.v1.opt"]
grpc.address = "{node}/containerd.sock"
"""


def config(node: Path, with_mpkgfs: bool) -> str:
    """The manual's config, with the sockets in `node`."""
    ours = MANUAL.read_text().split("For containerd 2")[1].split("```")[1].removeprefix("toml")
    ours = ours.replace("/run/mpkgfs-", f"{node}/").replace("/run/containerd/", f"{node}/")
    return OWN_SETTINGS.format(node=node) + (ours if with_mpkgfs else "version = 3\n")


@contextmanager
def daemon(command: str, ready: str) -> Iterator[None]:
    """Runs the command, from when it has logged `ready`."""
    path = f"{Path('node/bin').resolve()}:{os.environ['PATH']}"
    with Path("node/log").open("a") as log:
        process = subprocess.Popen(shlex.split(command), stdout=log, stderr=log, env={**os.environ, "PATH": path})
    try:
        run(f"for _ in {{1..600}}; do grep -q '{ready}' node/log && exit; sleep 0.05; done; cat node/log; exit 1")
        yield
    finally:
        process.terminate()
        process.wait()


@contextmanager
def empty_node(workload: Workload, source: str | None) -> Iterator[None]:
    """A containerd that has no image, and our snapshotter if there is a source."""
    mpkgfs = workload.mpkgfs
    run(f"rm -rf node; mkdir node; ln -s {workload.engines} node/bin; {mpkgfs} init node/repo")
    Path("node/config.toml").write_text(config(Path("node").resolve(), source is not None))
    with ExitStack() as stack:
        stack.callback(run, "rm -rf node")
        if source is not None:
            flags = "--cache node/cache --state node/state --containerd node/containerd.sock"
            command = f"{mpkgfs} snapshotter {source} {flags} --address node/snapshotter.sock"
            stack.callback(run, f"{mpkgfs} unmount node/state/mount")
            stack.enter_context(daemon(command, "serving containerd"))
        stack.enter_context(daemon("containerd --config node/config.toml", "successfully booted"))
        run("sync")
        yield


def starts(bench: Bench, far: FarImage, subject: str) -> None:
    mpkgfs, image = bench.workload.mpkgfs, far.reference
    snapshotter = "overlayfs" if subject == "own store" else "mpkgfs"
    pull = f"{CTR} image pull --plain-http --snapshotter {snapshotter}"
    register = f"{image} --containerd node/containerd.sock"
    source, fetch = {
        "own store": (None, f"{pull} {image}"),
        "differ": ("node/repo", f"{pull} {image}"),
        "pushed store": (far.store_url, f"{mpkgfs} register {far.store_url} --cache node/cache {register}"),
        "mpkgfs pull": (
            "node/repo",
            f"{mpkgfs} pull node/repo {image} --plain-http; {mpkgfs} register node/repo {register}",
        ),
    }[subject]
    container = f"{CTR} run --rm --snapshotter {snapshotter} {image} bench{os.getpid()}"
    with empty_node(bench.workload, source):
        bench.add(COLD, subject, until_started(f"({fetch}) > /dev/null; {container} {PYTHON}"))
        # What the pull left unwritten would slow the next start.
        run("sync")
        for _ in range(3):
            bench.add(WARM, subject, until_started(f"{container} {PYTHON}"))
        later_work(bench, "containerd", subject, container)
    if subject in ("own store", "differ"):
        with empty_node(bench.workload, source):
            bench.add(NEAR, subject, timed(f"{pull} {far.nearby}"))


def containerd(bench: Bench) -> None:
    with far_image(bench) as far:
        for _ in range(bench.runs):
            for subject in ("own store", "differ", "pushed store", "mpkgfs pull"):
                starts(bench, far, subject)
    hold_to_targets(bench, "containerd", COLD, WARM)
    bench.within(COLD, 1, "differ", "own store", "First start in containerd: through the differ, against its own")
    bench.within(NEAR, 1, "differ", "own store", "Nearby pull in containerd: through the differ, against its own")
    for work in LATER_WORK:
        bench.within(f"containerd: {work}", 1.1, "differ", "own store", f"{work} of containerd, against its own store")
