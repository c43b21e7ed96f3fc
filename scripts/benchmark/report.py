"""The results as Markdown tables, as JSON, and as a chart."""

import json
import os
import platform
from collections import defaultdict
from dataclasses import asdict

from .measure import Bench

CHARTED = {"first walk": "First walk", "first read": "First read of every file", "read again": "Read again"}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def tables(bench: Bench) -> str:
    """One table for each set of subjects, and then the targets."""
    subjects_of: dict[str, list[str]] = defaultdict(list)
    for work, subject in bench.samples:
        subjects_of[work].append(subject)
    works_of: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for work, subjects in subjects_of.items():
        works_of[tuple(subjects)].append(work)
    parts = [
        table(
            ["", *subjects], [[work, *(figure(bench.median(work, subject)) for subject in subjects)] for work in works]
        )
        for subjects, works in works_of.items()
    ]
    rows = [
        [t.what, figure(t.value), f"{t.relation} {t.bound:g}", "met" if t.met else "**missed**"] for t in bench.targets
    ]
    return "\n\n".join([*parts, table(["target", "measured", "bound", ""], rows)])


def as_json(bench: Bench) -> str:
    measurements = [
        {"work": work, "subject": subject, "median": bench.median(work, subject), "samples": samples}
        for (work, subject), samples in bench.samples.items()
    ]
    targets = [{**asdict(target), "met": target.met} for target in bench.targets]
    machine = {"kernel": platform.release(), "cores": os.cpu_count()}
    return json.dumps(
        {"machine": machine, "measurements": measurements, "targets": targets}, indent=1, ensure_ascii=False
    )


def chart(bench: Bench) -> str:
    """A panel of bars for each kind of work, each to its own scale."""
    subjects = [subject for work, subject in bench.samples if work == "first read" and "," not in subject]
    left, panel, row = 110, 250, 24
    width, height = left + panel * len(CHARTED), 62 + row * len(subjects)
    marks = [f'<rect width="{width}" height="{height}" fill="#fff"/>']
    marks += [
        f'<text x="{left - 10}" y="{49 + row * n}" text-anchor="end">{name}</text>' for n, name in enumerate(subjects)
    ]
    for column, (work, title) in enumerate(CHARTED.items()):
        x, values = left + column * panel, [bench.median(work, subject) for subject in subjects]
        marks.append(f'<text x="{x}" y="22" font-weight="bold">{title}</text>')
        for n, (subject, value) in enumerate(zip(subjects, values, strict=True)):
            length, colour = (panel - 70) * value / max(values), "#1f6feb" if subject == "mpkgfs" else "#afb8c1"
            marks.append(f'<rect x="{x}" y="{36 + row * n}" width="{length:.1f}" height="17" fill="{colour}"/>')
            marks.append(f'<text x="{x + length + 5:.1f}" y="{49 + row * n}">{figure(value)}</text>')
    caption = "Milliseconds, less is better. A Debian root filesystem, backing files cached."
    marks.append(f'<text x="{left}" y="{height - 8}" fill="#57606a">{caption}</text>')
    size = f'width="{width}" height="{height}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *marks, "</svg>", ""])
