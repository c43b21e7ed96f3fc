"""Five images on one base layer: the page cache that they fill, and what each further one costs to read."""

import statistics
from dataclasses import dataclass
from pathlib import Path

from .local import digest, read_command
from .measure import Bench, check_same
from .questions import Question
from .shell import drop_caches, run, timed
from .workload import Workload

APPS = [f"app{number}" for number in range(1, 6)]

QUESTIONS = [
    Question(
        "What do five images on one base layer cost?",
        "Each image is the Debian tree and a small layer of its own. All caches are dropped, all five are mounted, and "
        "every file of each is read in turn. The page cache is the growth of `Cached` and `Buffers` in `/proc/meminfo`.",
        rows={
            "five images, first": "Read the first image, from disk, ms",
            "five images, further": "Read each further image, ms",
            "five images, page cache": "Page cache afterwards, MB",
        },
    )
]


@dataclass(frozen=True)
class FiveImages:
    name: str
    mount: str
    points: list[str]
    roots: list[str]


def layout(workload: Workload) -> str:
    steps = [f"cp -a {workload.image('rootfs')} five.oci"]
    for app in APPS:
        steps.append(
            f"rm -rf app; mkdir -p app/opt; head -c 64K /dev/urandom > app/opt/{app}; tar -C app -cf app.tar opt"
        )
        steps.append(f"umoci raw add-layer --image five.oci:1 --tag {app} app.tar")
    return workload.make("five.oci", "; ".join([*steps, "umoci rm --image five.oci:1; rm -r app app.tar"]))


def subjects(workload: Workload) -> list[FiveImages]:
    images, cfsctl = layout(workload), "cfsctl --repo five.cfs"
    repository = workload.repository("five.repo", images)
    pulls = "; ".join(f"{cfsctl} oci pull oci:{images}:{app} {app}" for app in APPS)
    workload.make("five.cfs", f"{cfsctl} init --insecure; {pulls}")
    points = [f"five/{app}" for app in APPS]
    mounts = "; ".join(f"mkdir -p five/{app}; {cfsctl} oci mount --fuse no {app} five/{app}" for app in APPS)
    ours = [f"mnt/images/{images}@{app}/rootfs" for app in APPS]
    return [
        FiveImages("mpkgfs", f"{workload.mpkgfs} mount {repository} mnt", ["mnt"], ours),
        FiveImages("composefs", mounts, points, points),
    ]


def page_cache_megabytes() -> float:
    sizes = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
    return (int(sizes["Cached:"]) + int(sizes["Buffers:"])) * 1024 / 1e6


def sharing(bench: Bench) -> None:
    digests = {}
    for subject in subjects(bench.workload) * bench.runs:
        drop_caches()
        before = page_cache_megabytes()
        try:
            run(subject.mount)
            first, *further = (timed(read_command(root)) for root in subject.roots)
            bench.add("five images, page cache", subject.name, page_cache_megabytes() - before)
            bench.add("five images, first", subject.name, first)
            bench.add("five images, further", subject.name, statistics.mean(further))
            if subject.name not in digests:
                digests[subject.name] = "".join(digest(root) for root in subject.roots)
        finally:
            for point in subject.points:
                run(f"! mountpoint -q {point} || umount {point}")
    check_same(digests)
    bench.within("five images, page cache", 1.3, peer="composefs", what="Page cache for five images, times composefs")
    bench.within("five images, further", 1.25, peer="composefs", what="Read each further image, times composefs")
