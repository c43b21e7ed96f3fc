"""What metrics cost, how a mount keeps to a small budget, and how an import grows with its files."""

import random
from pathlib import Path

from .local import python_command, read_command, walk
from .measure import Bench
from .questions import Question
from .scale import peak_bytes
from .shell import run, timed, warm
from .wasm import section
from .workload import mounted, server_pid, unmount

WORK = {"metrics: walk": "List every file", "metrics: read": "Read every file", "metrics: start": "Start Python"}
BUDGETS = {"usual budget": "", "`--memory 32M`": "--memory 32M"}
FILE_COUNTS = (10_000, 40_000)
BINARIES = 2000

QUESTIONS = [
    Question(
        "What do metrics cost?",
        "The Debian tree on a fresh mount. The difference is small, so there are eight times the usual runs.",
        rows={work: f"{label}, ms" for work, label in WORK.items()},
        columns={"mpkgfs": "without", "mpkgfs, metrics": "with `--metrics`"},
    ),
    Question(
        "How much memory does a mount need?",
        "The server's resident size while the Debian image and 2,000 Wasm binaries of 500 kB are read from a "
        "repository, and after ten idle seconds.",
        rows={"budget: peak": "Peak, MB", "budget: idle": "Idle afterwards, MB", "budget: read": "Read them all, ms"},
    ),
    Question(
        "Does an import grow with its files?",
        "One command imports small files into a new repository.",
        rows={"import files": "Import, ms"},
    ),
]


def metrics(bench: Bench) -> None:
    subjects = [bench.workload.our_image(), bench.workload.our_image(", metrics", "--metrics 127.0.0.1:9742")]
    for _ in range(8 * bench.runs):
        subjects.reverse()
        for subject in subjects:
            warm(subject.backing)
            with mounted(subject) as root:
                bench.add("metrics: start", subject.name, timed(python_command(root)))
            with mounted(subject) as root:
                bench.add("metrics: walk", subject.name, walk(root))
                bench.add("metrics: read", subject.name, timed(read_command(root)))
    for work, label in WORK.items():
        bench.within(work, 1.02, "mpkgfs, metrics", "mpkgfs", f"{label} with metrics, times without")


def write_binaries(folder: str) -> None:
    """Each has code of its own, which compresses well so that the import is quick."""
    Path(folder).mkdir()
    for number in range(BINARIES):
        generator = random.Random(number)
        code = b"".join(generator.randbytes(50) * 100 for _ in range(100))
        Path(folder, f"{number}.wasm").write_bytes(b"\0asm\1\0\0\0" + section(0, b"\4code" + code))


def budgets(bench: Bench) -> None:
    workload = bench.workload
    inputs = f"{workload.image('rootfs')} {workload.make('binaries', write_binaries)}/*"
    repository = workload.repository("binaries.repo", inputs)
    for subject, flags in BUDGETS.items():
        warm(repository)
        try:
            run(f"{workload.mpkgfs} mount {repository} mnt {flags}")
            server = server_pid(workload.mpkgfs)
            bench.add("budget: read", subject, timed(read_command("mnt/images/*/rootfs mnt/files")))
            bench.add("budget: peak", subject, peak_bytes(server) / 1e6)
            kib = run(f"sleep 10; awk '/VmRSS/ {{ print $2 }}' /proc/{server}/status")
            bench.add("budget: idle", subject, int(kib) * 1024 / 1e6)
        finally:
            unmount()
    bench.at_most("Peak memory with `--memory 32M`, MB", bench.median("budget: peak", "`--memory 32M`"), 80)


def imports(bench: Bench) -> None:
    folder = bench.workload.make(
        "small", f"mkdir small; for n in $(seq {max(FILE_COUNTS)}); do echo $n > small/$n; done"
    )
    run("rm -rf fresh-*")
    for number in range(min(bench.runs, 3)):
        for count in FILE_COUNTS:
            warm(folder)
            run("sync")
            command = f"cd {folder}; {bench.workload.mpkgfs} -q import ../fresh-{number}-{count} $(seq {count})"
            bench.add("import files", f"{count:,} files", timed(command))
    run("rm -rf fresh-*")
    few, many = (f"{count:,} files" for count in FILE_COUNTS)
    bench.within("import files", 5, many, few, f"Import {many}, times {few}")


def limits(bench: Bench) -> None:
    metrics(bench)
    budgets(bench)
    imports(bench)
