"""Starts from one registry under containerd 2: by its own pull, by SOCI, and from a packed copy."""

import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

from .containerd import CTR, config, daemon, empty_node
from .engines import registry, until_started
from .local import FEW_IMPORTS
from .measure import Bench
from .private_machine import HOST, on_private_machine
from .proxy import Proxy
from .questions import Question
from .shell import run, timed, warm
from .workload import Workload

START, FETCHED, WHOLE, EIGHT = "lazy: start", "lazy: start, MB", "lazy: whole", "lazy: eight"
LARGE = {
    "large: start": "Start, ms",
    "large: whole": "Until the image is whole, ms",
    "large: memory, MB": "Peak memory of the snapshotter and its mounts, MB",
    "large: disk, MB": "Peak disk, MB",
    "large: disk after, MB": "Disk afterwards, MB",
}
QUESTIONS = [
    Question(
        "How soon does a container start from a registry?",
        "From an empty containerd 2 until Python has made a few imports, with the Debian image in one docker-registry, "
        "over TLS, 20 ms away at 100 MB/s. SOCI is Debian's 0.4.1 with its defaults. mpkgfs checks the copy's "
        "signature. Each of the eight images is one layer, the Debian tree with a file of its own.",
        rows={
            START: "Start, ms",
            FETCHED: "Fetched for the start, MB",
            WHOLE: "Until the image is whole, ms",
            EIGHT: "Eight different images at once, ms",
        },
        columns={
            "own": "its own pull",
            "soci": "SOCI",
            "off": "mpkgfs, `--fill off`",
            "recorded": "the same, recorded",
            "fill": "mpkgfs, filling",
        },
    ),
    Question(
        "What does a lazy start of a large image take?",
        "The Debian image with a layer of one file of 4.5 GB of random bytes, from the same registry. It is run once.",
        rows=LARGE,
        columns={"fill": "mpkgfs, filling"},
    ),
]

PYTHON = f"/usr/bin/python3 -c '{FEW_IMPORTS}; print(\"started\")'"
SOCI_ROOT = "/var/lib/soci-snapshotter-grpc"
SOCI_SOCKET = "/run/soci-snapshotter-grpc/soci-snapshotter-grpc.sock"
SOCI_PLUGIN = f'[proxy_plugins.soci]\ntype = "snapshot"\naddress = "{SOCI_SOCKET}"\n'
KEYS = f"""
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.pem -subj /CN={HOST} \\
    -addext subjectAltName=DNS:{HOST}
openssl ecparam -name prime256v1 -genkey -noout -out key.pem; openssl pkey -in key.pem -pubout -out key.pub
"""
NODE = "node/repo --key key.pub"


@contextmanager
def far_registry() -> Iterator[tuple[str, Proxy]]:
    """Yields the registry's address without a delay, and the proxy that adds one."""
    run(f"rm -rf registry; {KEYS}")
    try:
        with (
            patch.dict(os.environ, SSL_CERT_FILE=str(Path("tls.pem").resolve())),
            registry("tls: {certificate: tls.pem, key: tls.key}") as port,
        ):
            yield f"{HOST}:{port}", Proxy(port)
    finally:
        run("rm -rf registry far.repo")


def publish(workload: Workload, layout: str, name: str) -> None:
    run(f"skopeo copy -q oci:{layout}:1 docker://{name}; {workload.mpkgfs} import far.repo {layout} --name {name}")
    run(f"{workload.mpkgfs} push far.repo docker://{name} --sign-key key.pem")


def variant(workload: Workload, number: int) -> str:
    layout, tar = f"variant{number}.oci", "variant.tar"
    layer = f"cp {workload.tar('rootfs')} {tar}; seq {number} 1000 > own; tar -rf {tar} own"
    image = f"umoci init --layout {layout}; umoci new --image {layout}:1; umoci raw add-layer --image {layout}:1 {tar}"
    return workload.make(layout, f"{layer}; {image}; rm {tar} own")


def soci(workload: Workload) -> str:
    return f"{workload.soci}/soci --address $PWD/node/containerd.sock"


@contextmanager
def soci_node(workload: Workload) -> Iterator[None]:
    run(f"rm -rf node; mkdir -p node/soci {SOCI_ROOT}; ln -s {workload.engines} node/bin; touch node/soci.toml")
    Path(SOCI_SOCKET).unlink(missing_ok=True)
    Path("node/config.toml").write_text(config(Path("node").resolve(), with_mpkgfs=False) + SOCI_PLUGIN)
    with ExitStack() as stack:
        stack.callback(run, f"umount --recursive --lazy {SOCI_ROOT}; rm -rf node")
        run(f"mount --bind node/soci {SOCI_ROOT}; mount --make-private {SOCI_ROOT}")
        stack.enter_context(daemon("containerd --config node/config.toml", "successfully booted"))
        stack.enter_context(
            daemon(f"{workload.soci}/soci-snapshotter-grpc -config node/soci.toml", "background fetcher")
        )
        run(f"timeout 30 sh -c 'until [ -S {SOCI_SOCKET} ]; do sleep 0.05; done'; sync")
        yield


def container(snapshotter: str, image: str, number: int = 0) -> str:
    return f"{CTR} run --rm --snapshotter {snapshotter} {image} lazy{os.getpid()}-{number} {PYTHON}"


def pull(snapshotter: str, image: str) -> str:
    return f"{CTR} image pull --snapshotter {snapshotter} {image} > /dev/null"


def check_lazy(layers: int) -> None:
    if (found := Path("node/log").read_text().count("served lazily")) != layers:
        raise RuntimeError(f"{found} of {layers} layers started lazily:\n{run('grep mpkgfs: node/log')}")


def await_whole(layers: int, meanwhile: Callable[[], None] = lambda: None) -> None:
    deadline = time.monotonic() + 900
    while Path("node/log").read_text().count("whole in the repository") < layers:
        if time.monotonic() > deadline:
            raise RuntimeError(f"the fill did not end:\n{run('grep mpkgfs: node/log')}")
        meanwhile()
        time.sleep(0.02)


def start_own(bench: Bench, image: str, proxy: Proxy) -> None:
    with empty_node(bench.workload, None):
        pulled = timed(pull("overlayfs", image))
        bench.add(WHOLE, "own", pulled)
        bench.add(START, "own", pulled + until_started(container("overlayfs", image)))
        bench.add(FETCHED, "own", proxy.take_megabytes())


def start_soci(bench: Bench, image: str, proxy: Proxy) -> None:
    with soci_node(bench.workload):
        fetch = f"{soci(bench.workload)} image rpull {image} > /dev/null"
        bench.add(START, "soci", until_started(f"{fetch}; {container('soci', image)}"))
        bench.add(FETCHED, "soci", proxy.take_megabytes())
        # SOCI falls back on a whole pull in silence.
        run(f"grep fuse /proc/self/mounts | grep -q {SOCI_ROOT}")


def start_lazily(bench: Bench, subject: str, image: str, proxy: Proxy) -> None:
    with empty_node(bench.workload, NODE if subject == "fill" else f"{NODE} --fill off"):
        began = time.perf_counter()
        bench.add(START, subject, until_started(f"{pull('mpkgfs', image)}; {container('mpkgfs', image)}"))
        check_lazy(1)
        if subject == "fill":
            await_whole(1)
            bench.add(WHOLE, subject, (time.perf_counter() - began) * 1000)
            proxy.take_megabytes()
        else:
            bench.add(FETCHED, subject, proxy.take_megabytes())


def start_eight(bench: Bench, subject: str, images: list[str]) -> None:
    """A container that fails ends the group."""
    snapshotter = "overlayfs" if subject == "own" else "mpkgfs"
    commands = [f"{pull(snapshotter, image)}; {container(snapshotter, image, n)}" for n, image in enumerate(images)]
    with empty_node(bench.workload, None if subject == "own" else NODE), ThreadPoolExecutor(len(images)) as threads:
        bench.add(EIGHT, subject, max(threads.map(until_started, commands)))
        if subject != "own":
            check_lazy(len(images))
            await_whole(len(images))


def starts(bench: Bench) -> None:
    workload = bench.workload
    with far_registry() as (near, proxy):
        for name in ("debian:12", "recorded:12"):
            publish(workload, workload.image("rootfs"), f"{near}/{name}")
        for number in range(8):
            publish(workload, variant(workload, number), f"{near}/variant:{number}")
        with soci_node(workload):
            plain, recorded = f"{near}/debian:12", f"{near}/recorded:12"
            run(f"{CTR} content fetch {plain}; {soci(workload)} create {plain}; {soci(workload)} push {plain}")
            record = f"{workload.mpkgfs} record far.repo {recorded} --containerd $PWD/node/containerd.sock"
            run(f"PATH=$PWD/node/bin {record} -- {PYTHON}")
        run(f"{workload.mpkgfs} push far.repo docker://{recorded} --sign-key key.pem; rm -r far.repo; sync")
        far = f"{HOST}:{proxy.port}"
        for _ in range(bench.runs):
            warm("registry")
            start_own(bench, f"{far}/debian:12", proxy)
            start_soci(bench, f"{far}/debian:12", proxy)
            proxy.take_megabytes()
            for subject, name in ("off", "debian"), ("recorded", "recorded"), ("fill", "debian"):
                start_lazily(bench, subject, f"{far}/{name}:12", proxy)
        for subject in ("own", "fill"):
            start_eight(bench, subject, [f"{far}/variant:{number}" for number in range(8)])
    for subject, what, bound in ("off", "Lazy start", 1.7), ("recorded", "Recorded lazy start", 3.5):
        bench.at_least(
            f"{what}: SOCI's time, times ours", bench.median(START, "soci") / bench.median(START, subject), bound
        )
    bench.within(START, 1.2, "fill", "off", "Lazy start with the fill, times one without")
    bench.within(WHOLE, 1, "fill", "own", "Until a lazy image is whole, times containerd's own pull")


def peak_megabytes(workload: Workload) -> float:
    """Adds up the highest resident size of each of the node's processes."""
    mounts = json.loads(run(f"{workload.mpkgfs} status node/state/mount --json"))
    processes = [mount[key] for mount in mounts for key in ("pid", "server_pid")]
    processes.append(int(run(f"pgrep --parent {os.getpid()} --exact mpkgfs")))
    peaks = [re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0] for pid in processes]
    return sum(map(int, peaks)) * 1024 / 1e6


def large_start(bench: Bench) -> None:
    workload, layout = bench.workload, "model.oci"
    layer = "head -c 4500000000 /dev/urandom > model; tar -cf model.tar --remove-files model"
    image = f"cp -r {workload.image('rootfs')} {layout}; umoci raw add-layer --image {layout}:1 model.tar"
    with far_registry() as (near, proxy):
        publish(workload, workload.make(layout, f"{layer}; {image}; rm model.tar"), f"{near}/model:1")
        run("rm -r far.repo")
        name = f"{HOST}:{proxy.port}/model:1"
        with empty_node(workload, NODE):
            used, began = [shutil.disk_usage(".").used], time.perf_counter()
            bench.add("large: start", "fill", until_started(f"{pull('mpkgfs', name)}; {container('mpkgfs', name)}"))
            check_lazy(2)
            await_whole(2, lambda: used.append(shutil.disk_usage(".").used))
            bench.add("large: whole", "fill", (time.perf_counter() - began) * 1000)
            bench.add("large: memory, MB", "fill", peak_megabytes(workload))
            bench.add("large: disk, MB", "fill", (max(used) - used[0]) / 1e6)
            run("timeout 60 sh -c 'until rmdir node/state/fills; do sleep 0.5; done'; sync")
            bench.add("large: disk after, MB", "fill", (shutil.disk_usage(".").used - used[0]) / 1e6)


def lazy(bench: Bench) -> None:
    on_private_machine(lambda: starts(bench))


def lazy_large(bench: Bench) -> None:
    on_private_machine(lambda: large_start(bench))
