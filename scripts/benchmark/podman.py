"""Starting Python in podman: from its own store, from a pushed store, and after `mpkgfs pull`."""

from pathlib import Path

from .engines import COLUMNS, LATER_WORK, PYTHON, far_image, hold_to_targets, later_work, until_started
from .measure import Bench
from .questions import Question
from .shell import run
from .workload import unmount

FIRST = "podman, first start"
LATER = "podman, later start"
QUESTIONS = [
    Question(
        "How soon does podman start a container?",
        "Until Python's first output, with the registry and the pushed store 20 ms away at 100 MB/s. "
        "The first start begins with nothing on the machine, and includes pulling or mounting. "
        "The last two rows are timed inside a new container, after an earlier one has done the same.",
        rows={
            FIRST: "First start, ms",
            LATER: "Later start, ms",
            **{f"podman: {work}": f"{work}, ms" for work in LATER_WORK},
        },
        columns=COLUMNS,
    )
]
LATER_STARTS = 3
RUN_FLAGS = "--rm --tls-verify=false --network none --ulimit nofile=1024:1024 --ulimit nproc=1024:1024"


def podman_command(over_mount: bool) -> str:
    """With a store of its own in podman/, and the settings that it needs inside a container or a small VM."""
    here = Path.cwd()
    store = f"--root {here}/podman/own --runroot {here}/podman/run --tmpdir {here}/podman/tmp --storage-driver overlay"
    if over_mount:
        store += f" --storage-opt overlay.imagestore={here}/mnt/containers-storage"
    return f"podman {store} --events-backend none --runtime runc --cgroup-manager cgroupfs"


def clear() -> None:
    unmount()
    run("! mountpoint -q podman/own/overlay || umount podman/own/overlay; rm -rf podman; sync")


def podman(bench: Bench) -> None:
    mpkgfs = bench.workload.mpkgfs
    with far_image(bench) as far:
        preparations = {
            "own store": "true",
            "pushed store": f"{mpkgfs} mount {far.store_url} mnt --cache podman/cache",
            "mpkgfs pull": f"{mpkgfs} pull podman/repo {far.reference} --plain-http; {mpkgfs} mount podman/repo mnt",
        }
        try:
            for _ in range(bench.runs):
                for subject, preparation in preparations.items():
                    clear()
                    over_mount = subject != "own store"
                    pull = "never" if over_mount else "missing"
                    container = f"{podman_command(over_mount)} run --pull {pull} {RUN_FLAGS} {far.reference}"
                    start = f"{container} {PYTHON}"
                    bench.add(FIRST, subject, until_started(f"mkdir podman; {preparation}; {start}"))
                    run("sync")
                    for _ in range(LATER_STARTS):
                        bench.add(LATER, subject, until_started(start))
                    later_work(bench, "podman", subject, container)
        finally:
            clear()
    hold_to_targets(bench, "podman", FIRST, LATER)
