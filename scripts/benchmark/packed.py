"""Starts and pulls from an image's packed copy in docker-registry."""

from pathlib import Path

from .engines import registry
from .local import FEW_IMPORTS, python_command
from .measure import Bench
from .proxy import BYTES_PER_SECOND, Proxy
from .questions import Question
from .remote import nginx
from .shell import run, timed, warm
from .workload import Workload, unmount

STARTS = {"Start Python": "pass", "Start Python with a few imports": FEW_IMPORTS}
FIRST, NEXT, STORED = "Pull the Debian image", "Pull the next version", "Store the next version in the registry"
LIBRARIES = "numpy==2.1.3 pandas==2.2.3 scipy==1.14.1"
BUMPED = [
    "click==8.1.7 flask==3.0.3 jinja2==3.1.4 requests==2.31.0",
    "click==8.1.8 flask==3.1.0 jinja2==3.1.5 requests==2.32.3",
]
QUESTIONS = [
    Question(
        "Is a registry slower than a web server?",
        "The Debian image 20 ms away at 100 MB/s, with an empty cache; the times include mounting. docker-registry has "
        "its packed copy, and nginx a pushed store.",
        rows={f"registry: {work}, {unit}": f"{work}, {unit}" for work in STARTS for unit in ("ms", "MB")},
        columns={"registry": "docker-registry", "web server": "nginx"},
    ),
    Question(
        "What does a packed copy save a pull?",
        "`mpkgfs pull` from the same registry. The next version is a layer with numpy, pandas and scipy, no `.pyc` "
        "files, and four small packages bumped, pulled into a repository that has the version before.",
        rows={
            **{f"{work}, {unit}": f"{work}, {unit}" for work in (FIRST, NEXT) for unit in ("ms", "MB")},
            STORED: f"{STORED}, MB",
        },
        columns={"copy": "packed copy", "blobs": "the image's blobs"},
    ),
]


def packages(workload: Workload, version: int) -> str:
    """An image of one layer of Python packages."""
    layout = f"packages{version}.oci"
    install = f"{workload.pip} install --quiet --no-compile --only-binary :all: --target site {LIBRARIES}"
    image = (
        f"umoci init --layout {layout}; umoci new --image {layout}:1; umoci raw add-layer --image {layout}:1 site.tar"
    )
    steps = f"rm -rf site; {install} {BUMPED[version]}; tar --sort name -cf site.tar site; {image}; rm -r site site.tar"
    return workload.make(layout, steps)


def registry_megabytes() -> float:
    return sum(path.stat().st_size for path in Path("registry").rglob("data")) / 1e6


def publish(bench: Bench, layout: str, name: str) -> tuple[float, float]:
    """Returns the megabytes that the image adds to the registry, and those that its copy adds."""
    mpkgfs, before = bench.workload.mpkgfs, registry_megabytes()
    run(f"skopeo copy -q --dest-tls-verify=false oci:{layout}:1 docker://{name}")
    between = registry_megabytes()
    run(f"rm -rf far.repo; {mpkgfs} import far.repo {layout} --name {name}")
    run(f"{mpkgfs} push far.repo docker://{name} --plain-http")
    return between - before, registry_megabytes() - between


def start(bench: Bench, subject: str, source: str, proxy: Proxy) -> None:
    for work, code in STARTS.items():
        run("rm -rf cache")
        proxy.take_megabytes()
        python = python_command("mnt/images/*/debian@12/rootfs", code)
        try:
            took = timed(f"{bench.workload.mpkgfs} mount {source} mnt --cache cache; {python}")
            bench.add(f"registry: {work}, MB", subject, proxy.take_megabytes())
        finally:
            unmount()
        bench.add(f"registry: {work}, ms", subject, took)


def pull(bench: Bench, work: str, image: str, earlier: str | None, proxy: Proxy) -> None:
    command = f"{bench.workload.mpkgfs} pull pulled.repo --plain-http 127.0.0.1:"
    for subject, flags in ("copy", ""), ("blobs", "--no-packed"):
        run(f"rm -rf pulled.repo; {f'{command}{proxy.upstream_port}/{earlier}' if earlier else ':'}; sync")
        proxy.take_megabytes()
        bench.add(f"{work}, ms", subject, timed(f"{command}{proxy.port}/{image} {flags}"))
        bench.add(f"{work}, MB", subject, proxy.take_megabytes())


def packed(bench: Bench) -> None:
    workload = bench.workload
    run("rm -rf registry www")
    with registry() as port:
        publish(bench, packages(workload, 0), f"127.0.0.1:{port}/app:1")
        blobs, copy = publish(bench, packages(workload, 1), f"127.0.0.1:{port}/app:2")
        bench.add(STORED, "blobs", blobs)
        bench.add(STORED, "copy", copy)
        publish(bench, workload.image("rootfs"), f"127.0.0.1:{port}/debian:12")
        run(f"{workload.mpkgfs} push far.repo www; rm -r far.repo; sync")
        warm("www registry")
        with nginx() as web_port:
            to_registry, to_web = Proxy(port), Proxy(web_port)
            for _ in range(bench.runs):
                start(bench, "registry", f"docker://127.0.0.1:{to_registry.port}/debian:12 --plain-http", to_registry)
                start(bench, "web server", f"http://127.0.0.1:{to_web.port}", to_web)
                pull(bench, FIRST, "debian:12", None, to_registry)
                pull(bench, NEXT, "app:2", "app:1", to_registry)
    run("rm -rf registry pulled.repo")
    for work in STARTS:
        for unit, what in ("ms", "time"), ("MB", "bytes"):
            label = f"{work} from a registry, times a web server's {what}"
            bench.within(f"registry: {work}, {unit}", 1.15, "registry", "web server", label)
    bench.within(f"{NEXT}, MB", 0.05, "copy", "blobs", f"{NEXT}, share of its blob")
    bench.within(STORED, 0.05, "copy", "blobs", f"{STORED}, share of its blob")
    speed = bench.median(f"{FIRST}, MB", "copy") * 1e9 / bench.median(f"{FIRST}, ms", "copy")
    bench.at_least("Pull a whole copy until it is on disk, share of the link's speed", speed / BYTES_PER_SECOND, 0.7)
