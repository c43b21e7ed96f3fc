"""Starting Python from nginx, lazily and by downloading the layer."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .local import digest, python_command, read_command, walk
from .measure import Bench, check_same
from .proxy import Proxy
from .shell import run, timed, warm
from .workload import Subject, mounted, unmount

ROOT = "mnt/images/rootfs.oci@1/rootfs"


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


def remote(bench: Bench) -> None:
    workload, mpkgfs = bench.workload, bench.workload.mpkgfs
    repository = workload.repository("image.repo", workload.image("rootfs"))
    run(
        f"rm -rf www; {mpkgfs} push {repository} www; cp $(ls -S rootfs.oci/blobs/sha256/* | sed -n 1p) www/layer.tar.gz"
    )
    warm("www")
    programs = {
        "remote, start Python": python_command(ROOT, "pass"),
        "remote, Python and its library": python_command(ROOT),
    }
    with nginx() as port:
        urls = {"direct": f"http://127.0.0.1:{port}", "20 ms": f"http://127.0.0.1:{Proxy(port).port}"}
        for number in range(bench.runs):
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
    bench.at_most(f"{work}: % of the gzip layer fetched", share, 10)
    gain = bench.median(work, "curl and tar, 20 ms") / bench.median(work, "mpkgfs, 20 ms")
    bench.at_least(f"{work}: curl and tar / mpkgfs, 20 ms", gain, 3)
    bench.at_most("remote, walk: requests", bench.median("remote, walk, requests", "mpkgfs, 20 ms"), 10)
    bench.within("walk and read", 1.2, "mpkgfs, full cache", "mpkgfs, local")
