"""Starting Python from nginx, lazily and by downloading the layer."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .local import FEW_IMPORTS, digest, python_command, read_command, walk
from .measure import Bench, check_same
from .proxy import Proxy
from .questions import Question
from .shell import run, timed, warm
from .workload import Subject, mounted, unmount

IMAGE = "images/rootfs.oci@1"
ROOT = f"mnt/{IMAGE}/rootfs"
START = "remote, Python with a few imports"
WORK = {
    "remote, start Python": "Start Python",
    START: "Start Python with a few imports",
    "remote, Python and its library": "Start Python and import its whole library",
    "remote, walk": "List every file",
    "remote, read everything": "Read every file",
}
FAR = {"mpkgfs, 20 ms": "mpkgfs", "mpkgfs, recorded, 20 ms": "mpkgfs, recorded", "curl and tar, 20 ms": "curl and tar"}
QUESTIONS = [
    Question(
        "How soon does a program start from a remote store?",
        "The Debian image on nginx, with an empty cache; the times include mounting. A proxy adds 20 ms to each "
        "request and each connection, and carries 100 MB/s. `curl and tar` downloads and unpacks the gzip layer first.",
        rows={work: f"{label}, ms" for work, label in WORK.items()},
        columns={**FAR, "mpkgfs, direct": "mpkgfs, no delay", "curl and tar, direct": "curl and tar, no delay"},
    ),
    Question(
        "How much does it fetch?",
        "The same runs, as nginx counted them.",
        rows={f"{work}, {unit}": f"{label}, {unit}" for work, label in WORK.items() for unit in ("MB", "requests")},
        columns=FAR,
    ),
    Question(
        "Is a remote store slower once it is cached?",
        "A fresh mount of the Debian image.",
        rows={"walk and read": "List and then read every file, ms"},
        columns={"mpkgfs, full cache": "from a full cache", "mpkgfs, local": "from a local repository"},
    ),
]


@contextmanager
def nginx() -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    Path("nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}"
        "http { sendfile on; log_format sizes $body_bytes_sent; access_log access.log sizes;"
        f"server {{ listen 127.0.0.1:{port}; root www; }} }}"
    )
    server = subprocess.Popen(["nginx", "-e", "stderr", "-p", Path.cwd(), "-c", "nginx.conf"])
    try:
        run(f"curl -s --retry 5 --retry-connrefused http://127.0.0.1:{port}/catalogue -o /dev/null")
        yield port
    finally:
        server.terminate()
        server.wait()


def take_traffic() -> list[int]:
    """The size of each response since the last call. What was fetched ahead is given time to count."""
    time.sleep(0.5)
    sizes = [int(line) for line in Path("access.log").read_text().split()]
    Path("access.log").write_text("")
    return sizes


def from_empty_cache(bench: Bench, work: str, name: str, url: str, command: str) -> None:
    run("rm -rf cache")
    take_traffic()
    try:
        bench.add(work, name, timed(f"{bench.workload.mpkgfs} mount {url} mnt --cache cache; {command}"))
        sizes = take_traffic()
    finally:
        unmount()
    bench.add(f"{work}, requests", name, len(sizes))
    bench.add(f"{work}, MB", name, sum(sizes) / 1e6)


def push_recorded(mpkgfs: str, repository: str) -> None:
    """Makes www/recorded: the store in www, pushed to again after a recording."""
    run("mkdir www/recorded; cp -al www/{catalogue,catalogues,indexes,maps,packs} www/recorded/")
    try:
        run(f"{mpkgfs} mount {repository} mnt --record; {python_command(ROOT, FEW_IMPORTS)}; {mpkgfs} unmount mnt")
    finally:
        unmount()
    run(f"{mpkgfs} push {repository} www/recorded; {mpkgfs} unrecord {repository} {IMAGE}")


def remote(bench: Bench) -> None:
    workload, mpkgfs = bench.workload, bench.workload.mpkgfs
    repository = workload.repository("image.repo", workload.image("rootfs"))
    run(
        f"rm -rf www; {mpkgfs} push {repository} www; cp $(ls -S rootfs.oci/blobs/sha256/* | sed -n 1p) www/layer.tar.gz"
    )
    push_recorded(mpkgfs, repository)
    warm("www")
    programs = {
        "remote, start Python": python_command(ROOT, "pass"),
        START: python_command(ROOT, FEW_IMPORTS),
        "remote, Python and its library": python_command(ROOT),
    }
    with nginx() as port:
        urls = {"direct": f"http://127.0.0.1:{port}", "20 ms": f"http://127.0.0.1:{Proxy(port).port}"}
        for number in range(bench.runs):
            from_empty_cache(bench, START, "mpkgfs, recorded, 20 ms", f"{urls['20 ms']}/recorded", programs[START])
            for route, url in urls.items():
                for work, command in (*programs.items(), ("remote, walk", f"find {ROOT} -printf %s > /dev/null")):
                    from_empty_cache(bench, work, f"mpkgfs, {route}", url, command)
                folder = f"unpacked-{number}-{len(route)}"
                unpacking = timed(f"mkdir {folder}; curl -sS {url}/layer.tar.gz | tar -xzC {folder}")
                for work, command in programs.items():
                    bench.add(work, f"curl and tar, {route}", unpacking + timed(command.replace(ROOT, folder)))
                run("sync")
        run("rm -rf unpacked-*")
        from_empty_cache(bench, "remote, read everything", "mpkgfs, 20 ms", urls["20 ms"], read_command(ROOT))

        subjects = [
            Subject("mpkgfs, local", f"{mpkgfs} mount {repository} mnt", ROOT, repository),
            Subject("mpkgfs, full cache", f"{mpkgfs} mount {urls['20 ms']} mnt --cache cache", ROOT, "cache"),
        ]
        digests = {}
        for subject in subjects * bench.runs:
            run("sync")
            warm(subject.backing)
            with mounted(subject):
                bench.add("walk and read", subject.name, walk(ROOT) + timed(read_command(ROOT)))
                digests[subject.name] = digest(ROOT)
        check_same(digests)

    layer_megabytes = Path("www/layer.tar.gz").stat().st_size / 1e6
    for work in programs:
        bench.add(f"{work}, MB", "curl and tar, 20 ms", layer_megabytes)
    work = "remote, start Python"
    share = 100 * bench.median(f"{work}, MB", "mpkgfs, 20 ms") / layer_megabytes
    bench.at_most("Start Python from 20 ms away, % of the gzip layer fetched", share, 10)
    gain = bench.median(work, "curl and tar, 20 ms") / bench.median(work, "mpkgfs, 20 ms")
    bench.at_least("That start, times as fast as curl and tar", gain, 3)
    pair = ("mpkgfs, recorded, 20 ms", "mpkgfs, 20 ms")
    bench.within(START, 0.4, *pair, what="A recorded start from 20 ms away, times the unrecorded one")
    bench.within(f"{START}, MB", 0.6, *pair, what="Its bytes, times those of the unrecorded one")
    bench.at_most("List every remote file, requests", bench.median("remote, walk, requests", "mpkgfs, 20 ms"), 10)
    what = "List and read from a full cache, times a local repository"
    bench.within("walk and read", 1.2, "mpkgfs, full cache", "mpkgfs, local", what=what)
