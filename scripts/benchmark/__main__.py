"""Measures mpkgfs beside its peers, and prints medians and ratios."""

import argparse
import os
from pathlib import Path

from . import local, remote, report, scale
from .measure import Bench
from .workload import Workload

GROUPS = {
    "tree": local.tree,
    "python": local.python,
    "large": local.large,
    "readers": local.readers,
    "import": scale.importing,
    "items": scale.items,
    "entries": scale.entries,
    "remote": remote.remote,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of: {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--binary", type=Path, required=True, help="the mpkgfs to measure")
    parser.add_argument("--cache", type=Path, required=True, help="holds the workload, about 20 GB")
    parser.add_argument("--runs", type=int, default=5, help="runs for each median (default: 5)")
    parser.add_argument("--quick", action="store_true", help="no slow peers, and no runs with dropped caches")
    parser.add_argument("--json", type=Path, default=Path("target/bench.json"), help="where the JSON goes")
    parser.add_argument("--chart", type=Path, default=Path("target/bench.svg"), help="where the chart goes")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"unknown groups: {', '.join(sorted(unknown))}")

    output, chart = arguments.json.resolve(), arguments.chart.resolve()
    workload = Workload(arguments.cache.resolve(), arguments.binary.resolve())
    os.chdir(workload.folder)
    bench = Bench(workload, arguments.runs, arguments.quick)
    for name in arguments.groups or GROUPS:
        GROUPS[name](bench)
    print(report.tables(bench))
    output.write_text(report.as_json(bench))
    if ("first read", "ext4") in bench.samples:
        chart.write_text(report.chart(bench))


main()
