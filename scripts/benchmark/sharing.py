"""Five images with one layer in common: the page cache that they fill, and what each further one costs to read."""

import os
import shlex
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from . import containerd, podman
from .measure import Bench, check_same
from .questions import Question
from .shell import drop_caches, run, timed, warm
from .workload import Workload, unmount

APPS = [f"app{number}" for number in range(1, 6)]
OWN_LAYER_BELOW = APPS[3:]
LAYOUT = "five-stacks.oci"
FILES = "find usr var opt -type f -size +0 -print0"
READ, DIGEST = f"{FILES} | xargs -0 cat > /dev/null", f"{FILES} | LC_ALL=C sort -z | xargs -0 cksum | sha256sum"
ENGINE_PROGRAMS = "$(which podman conmon runc)"

FIRST, FURTHER, PAGE_CACHE = "five images, first", "five images, further", "five images, page cache"
QUESTIONS = [
    Question(
        "What do five images with one layer in common cost?",
        "Each image is the Debian tree and a small layer of its own, which lies above it in three images and below it "
        "in two. All caches are dropped but for the engines' programs, and the files of `/usr`, `/var` and `/opt` are "
        "read in each image in turn. Under podman and containerd, the times include starting the container. The page "
        "cache is the growth of `Cached` and `Buffers` in `/proc/meminfo`.",
        rows={
            FIRST: "Read the first image, from disk, ms",
            FURTHER: "Read each further image, ms",
            PAGE_CACHE: "Page cache afterwards, MB",
        },
        columns={
            "podman": "mpkgfs, podman",
            "containerd": "mpkgfs, containerd",
            "overlayfs": "mpkgfs, overlayfs recipe",
            "shared inodes": "`rootfs/` with `--share-inodes`",
            "composefs": "composefs",
        },
    )
]

InImage = Callable[[str, str], str]
"""Takes an app and a script, and gives the command that runs the script at the top of that app's files."""


def layout(workload: Workload) -> str:
    steps = [f"umoci init --layout {LAYOUT}"]
    for app in APPS:
        layers = ["app.tar", workload.tar("rootfs")] if app in OWN_LAYER_BELOW else [workload.tar("rootfs"), "app.tar"]
        steps += [
            f"rm -rf app; mkdir -p app/opt; head -c 64K /dev/urandom > app/opt/{app}; tar -C app -cf app.tar opt",
            f"umoci new --image {LAYOUT}:{app}",
            *(f"umoci raw add-layer --image {LAYOUT}:{app} {layer}" for layer in layers),
        ]
    return workload.make(LAYOUT, "; ".join([*steps, "rm -r app app.tar"]))


def repository(workload: Workload) -> str:
    return workload.repository("five.repo", layout(workload))


@contextmanager
def mount_each(command: Callable[[str], str]) -> Iterator[InImage]:
    """`command` mounts an app at five/APP."""
    with ExitStack() as stack:
        for app in APPS:
            run(f"mkdir -p five/{app}; {command(app)}")
            stack.callback(run, f"umount five/{app}")
        yield lambda app, script: f"cd five/{app}; {script}"


@contextmanager
def our_mount(workload: Workload, flags: str = "") -> Iterator[None]:
    try:
        run(f"{workload.mpkgfs} mount {repository(workload)} mnt {flags}")
        yield
    finally:
        unmount()


@contextmanager
def under_podman(workload: Workload) -> Iterator[InImage]:
    start = f"{podman.podman_command(over_mount=True)} run --pull never {podman.RUN_FLAGS}"
    try:
        with our_mount(workload):
            yield lambda app, script: f"{start} {LAYOUT}:{app} /bin/sh -c {shlex.quote(script)}"
    finally:
        podman.clear()


@contextmanager
def under_containerd(workload: Workload) -> Iterator[InImage]:
    source, start = repository(workload), f"{containerd.CTR} run --rm --snapshotter mpkgfs"
    with containerd.empty_node(workload, source):
        for app in APPS:
            run(f"{workload.mpkgfs} register {source} {LAYOUT}:{app} --containerd node/containerd.sock")
        names = {name.rpartition(":")[2]: name for name in run(f"{containerd.CTR} image ls --quiet").split()}
        yield lambda app, script: f"{start} {names[app]} bench{os.getpid()} /bin/sh -c {shlex.quote(script)}"


@contextmanager
def under_overlayfs(workload: Workload) -> Iterator[InImage]:
    def stack_layers(app: str) -> str:
        lower = f"$(realpath mnt/images/{LAYOUT}@{app}/layers/{{1,0}} | paste -sd:)"
        options = f"lowerdir={lower},upperdir=five/{app}.upper,workdir=five/{app}.work,xino=on"
        return f"mkdir -p five/{app}.{{upper,work}}; mount -t overlay overlay -o {options} five/{app}"

    with our_mount(workload), mount_each(stack_layers) as in_image:
        yield in_image


@contextmanager
def with_shared_inodes(workload: Workload) -> Iterator[InImage]:
    with our_mount(workload, "--share-inodes"):
        yield lambda app, script: f"cd mnt/images/{LAYOUT}@{app}/rootfs; {script}"


def under_composefs(workload: Workload) -> AbstractContextManager[InImage]:
    cfsctl = "cfsctl --repo five-stacks.cfs"
    pulls = "; ".join(f"{cfsctl} oci pull oci:{layout(workload)}:{app} {app}" for app in APPS)
    workload.make("five-stacks.cfs", f"{cfsctl} init --insecure; {pulls}")
    return mount_each(lambda app: f"{cfsctl} oci mount --fuse no {app} five/{app}")


SUBJECTS = {
    "podman": under_podman,
    "containerd": under_containerd,
    "overlayfs": under_overlayfs,
    "shared inodes": with_shared_inodes,
    "composefs": under_composefs,
}


def page_cache_megabytes() -> float:
    sizes = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
    return (int(sizes["Cached:"]) + int(sizes["Buffers:"])) * 1024 / 1e6


def sharing(bench: Bench) -> None:
    digests = {}
    for name, set_up in [*SUBJECTS.items()] * bench.runs:
        with set_up(bench.workload) as in_image:
            drop_caches()
            warm(f"{ENGINE_PROGRAMS} {bench.workload.engines}/c*")
            before = page_cache_megabytes()
            first, *further = (timed(in_image(app, READ)) for app in APPS)
            bench.add(PAGE_CACHE, name, page_cache_megabytes() - before)
            bench.add(FIRST, name, first)
            bench.add(FURTHER, name, statistics.mean(further))
            if name not in digests:
                digests[name] = "".join(run(in_image(app, DIGEST)) for app in APPS)
    check_same(digests)
    for name in ("podman", "containerd", "overlayfs"):
        bench.within(PAGE_CACHE, 1.3, name, "composefs", f"Page cache for five images under {name}, times composefs")
    for name, how in ("overlayfs", "under overlayfs"), ("shared inodes", "with `--share-inodes`"):
        bench.within(FURTHER, 1.25, name, "composefs", f"Read each further image {how}, times composefs")
