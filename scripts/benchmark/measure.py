"""Samples, their medians, and the targets that they are held to."""

import statistics
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from .shell import drop_caches, warm
from .workload import Subject, Workload


@dataclass(frozen=True)
class Target:
    what: str
    value: float
    relation: str
    bound: float

    @property
    def met(self) -> bool:
        return self.value <= self.bound if self.relation == "≤" else self.value >= self.bound


class Bench:
    def __init__(self, workload: Workload, runs: int, quick: bool) -> None:
        self.workload = workload
        self.runs = runs
        self.quick = quick
        self.samples: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.targets: list[Target] = []

    def add(self, work: str, subject: str, value: float) -> None:
        """In milliseconds, unless `work` names another unit."""
        self.samples[work, subject].append(value)

    def median(self, work: str, subject: str) -> float:
        return statistics.median(self.samples[work, subject])

    def rounds(self, subjects: list[Subject]) -> Iterator[tuple[Subject, str]]:
        """Each subject in turn, so that drift hits all alike, with a suffix for dropped caches."""
        for run in range(self.runs):
            for subject in subjects:
                print(f"run {run + 1}: {subject.name}", file=sys.stderr)
                warm(subject.backing)
                yield subject, ""
        for _ in range(0 if self.quick else min(self.runs, 3)):
            for subject in subjects:
                drop_caches()
                yield subject, ", caches dropped"

    def at_most(self, what: str, value: float, bound: float) -> None:
        self.targets.append(Target(what, value, "≤", bound))

    def at_least(self, what: str, value: float, bound: float) -> None:
        self.targets.append(Target(what, value, "≥", bound))

    def within(self, work: str, bound: float, subject: str = "mpkgfs", peer: str = "ext4", what: str = "") -> None:
        """Holds the ratio of `subject` to `peer` to a bound."""
        ratio = self.median(work, subject) / self.median(work, peer)
        self.at_most(what or f"{work}: {subject}, times {peer}", ratio, bound)


def check_same(digests: dict[str, str]) -> None:
    if len(set(digests.values())) != 1:
        sys.exit(f"the subjects returned different bytes: {digests}")
