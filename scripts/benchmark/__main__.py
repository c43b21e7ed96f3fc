"""Measures mpkgfs beside its peers, and prints one table for each question that the figures answer."""

import argparse
import os
import sys
import time
import traceback
from pathlib import Path

from . import containerd, lazy, limits, local, packed, podman, remote, report, scale, sharing, wasm
from .measure import Bench
from .results import Group, Measurement, Results, load, this_machine
from .workload import Workload

GROUPS = {
    "tree": local.tree,
    "python": local.python,
    "sharing": sharing.sharing,
    "import": scale.importing,
    "items": scale.items,
    "remote": remote.remote,
    "packed": packed.packed,
    "podman": podman.podman,
    "containerd": containerd.containerd,
    "lazy": lazy.lazy,
    "lazy-large": lazy.lazy_large,
    "wasm": wasm.stored,
    "large": local.large,
    "entries": scale.entries,
    "limits": limits.limits,
}
CORE = ["tree", "python", "sharing", "import", "items", "remote"]
MODULES = [lazy, podman, containerd, sharing, local, remote, packed, wasm, scale, limits]
QUESTIONS = [question for module in MODULES for question in module.QUESTIONS]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    names = f"some of: {', '.join(GROUPS)}; `core` stands for {', '.join(CORE)} (default: all)"
    parser.add_argument("groups", nargs="*", help=names)
    parser.add_argument("--binary", type=Path, required=True, help="the mpkgfs to measure")
    parser.add_argument("--cache", type=Path, required=True, help="holds the workload, about 45 GB")
    parser.add_argument("--runs", type=int, default=5, help="runs for each median (default: 5)")
    parser.add_argument("--quick", action="store_true", help="no FUSE peers, and no extra runs from disk")
    parser.add_argument("--keep", action="store_true", help="keep the other groups' results from the last run")
    parser.add_argument("--docs", action="store_true", help="put the tables and the chart into docs/")
    parser.add_argument("--json", type=Path, default=Path("target/bench.json"), help="where the samples go")
    parser.add_argument("--chart", type=Path, help="where the chart goes (default: target/bench.svg)")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - {"core", *GROUPS}:
        parser.error(f"unknown groups: {', '.join(sorted(unknown))}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    if arguments.keep and not arguments.json.exists():
        parser.error(f"--keep needs {arguments.json} from an earlier run")
    return arguments


def measure(name: str, bench: Bench, command: str) -> Group | None:
    """None if it fails, which is no reason to lose the other groups."""
    start = time.monotonic()
    try:
        GROUPS[name](bench)
    except (SystemExit, Exception):  # noqa: BLE001
        traceback.print_exc()
        return None
    print(f"{name} took {time.monotonic() - start:.0f} s", file=sys.stderr)
    measurements = [Measurement(work, subject, samples) for (work, subject), samples in bench.samples.items()]
    return Group(command, measurements, bench.targets)


def main() -> None:
    arguments = parse_arguments()
    asked = {*arguments.groups, *(CORE if "core" in arguments.groups else [])} or set(GROUPS)
    flags = [f"--runs {arguments.runs}", *(["--quick"] if arguments.quick else [])]
    command = " ".join(["scripts/bench", *flags, *arguments.groups])
    output, page = arguments.json.resolve(), Path("docs/performance.md").resolve()
    chart = (arguments.chart or Path("docs/benchmark.svg" if arguments.docs else "target/bench.svg")).resolve()
    workload = Workload(arguments.cache.resolve(), arguments.binary.resolve())
    os.chdir(workload.folder)

    results = load(output) if arguments.keep else Results(this_machine())
    if results.machine != this_machine():
        sys.exit(f"{output} is from another machine; run without --keep")
    failed = []
    for name in filter(asked.__contains__, GROUPS):
        results.groups.pop(name, None)
        if group := measure(name, Bench(workload, arguments.runs, arguments.quick), command):
            results.groups[name] = group
        else:
            failed.append(name)
        results.save(output)

    text = report.markdown(results, QUESTIONS, list(GROUPS))
    print(text)
    if arguments.docs:
        report.update_page(page, text)
    if "tree" in results.groups:
        chart.write_text(report.chart(results))
    if failed:
        sys.exit(f"these groups failed: {', '.join(failed)}; --keep runs them again without losing the rest")


if __name__ == "__main__":
    main()
