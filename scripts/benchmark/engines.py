"""What the benchmarks of the container engines share: an image that is far away, and how a start is timed."""

import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .measure import Bench
from .proxy import Proxy
from .remote import nginx
from .shell import run, warm

PYTHON = "/usr/bin/python3 -c 'print(\"started\")'"
"""What each container runs."""

LATER_WORK = {
    "A walk in a later container": "find /etc /usr /var -printf %s",
    "Python's imports in a later container": "python3 -c 'import json, asyncio, ssl, sqlite3, http.server, unittest'",
}

COLUMNS = {"own store": "its own store", "pushed store": "mpkgfs, from a URL", "mpkgfs pull": "after `mpkgfs pull`"}


@dataclass(frozen=True)
class FarImage:
    """The Debian image, 20 ms away at 100 MB/s."""

    reference: str
    """In a registry that speaks plain HTTP. The pushed store has it under the same name."""
    store_url: str
    nearby: str
    """In the same registry, with no delay."""


@contextmanager
def registry(tls: str = "") -> Iterator[int]:
    """`tls` is the setting of that name, if the registry is to speak TLS."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    storage = f"storage: {{filesystem: {{rootdirectory: '{Path.cwd()}/registry'}}}}"
    Path("registry.yml").write_text(f"version: 0.1\n{storage}\nhttp: {{addr: '127.0.0.1:{port}', {tls}}}\n")
    command = ["docker-registry", "serve", "registry.yml"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        run(f"curl -s --retry 5 --retry-connrefused http://127.0.0.1:{port}/v2/ -o /dev/null")
        yield port
    finally:
        server.terminate()
        server.wait()


@contextmanager
def far_image(bench: Bench) -> Iterator[FarImage]:
    mpkgfs, layout = bench.workload.mpkgfs, bench.workload.image("rootfs")
    with registry() as registry_port:
        nearby = f"127.0.0.1:{registry_port}/debian:12"
        run(f"skopeo copy -q --dest-tls-verify=false oci:{layout}:1 docker://{nearby}")
        reference = f"127.0.0.1:{Proxy(registry_port).port}/debian:12"
        run(f"rm -rf far.repo www; {mpkgfs} import far.repo {layout} --name {reference}; {mpkgfs} push far.repo www")
        run("rm -rf far.repo; sync")
        warm("www registry")
        with nginx() as store_port:
            yield FarImage(reference, f"http://127.0.0.1:{Proxy(store_port).port}", nearby)


def until_started(command: str) -> float:
    """Milliseconds until `command`, which ends in a container that runs PYTHON, prints. Then waits for it."""
    with tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        shell = ["bash", "-euo", "pipefail", "-c", command]
        with subprocess.Popen(shell, stdout=subprocess.PIPE, stderr=errors, text=True) as process:
            assert process.stdout is not None
            started = "started\n" in process.stdout
            elapsed = (time.perf_counter() - start) * 1000
            # The pipe stays open until the command has cleaned up.
            process.wait()
        if not started or process.returncode != 0:
            errors.seek(0)
            sys.exit(f"failed: {command}\n{errors.read()}")
    return elapsed


def later_work(bench: Bench, engine: str, subject: str, container: str) -> None:
    """Times each of LATER_WORK inside new containers. `container` runs the command that follows it in one."""
    for work, command in LATER_WORK.items():
        script = f"start=$EPOCHREALTIME; {command} > /dev/null; echo $start $EPOCHREALTIME"
        for is_later in (False, True, True, True, True, True):
            start, end = map(float, run(f"{container} /bin/bash -ec {shlex.quote(script)}").split()[-2:])
            if is_later:
                bench.add(f"{engine}: {work}", subject, (end - start) * 1000)


def hold_to_targets(bench: Bench, engine: str, cold: str, warm_run: str) -> None:
    """`cold` has the subjects "own store", "pushed store" and "mpkgfs pull"; `warm_run` the first and the last."""
    own = bench.median(cold, "own store")
    sooner = own / bench.median(cold, "pushed store")
    bench.at_least(f"First start in {engine}: its own pull, against a pushed store", sooner, 5)
    later = bench.median(cold, "mpkgfs pull") / own
    bench.at_most(f"First start in {engine}: mpkgfs pull, against its own pull", later, 1)
    slower = bench.median(warm_run, "mpkgfs pull") / bench.median(warm_run, "own store")
    bench.at_most(f"Later start in {engine}: from mpkgfs, against its own store", slower, 1.15)
