"""What was measured and on which machine, kept as JSON so that one group can be run again alone."""

import json
import os
import platform
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .measure import Target
from .shell import run

HASHING_FEATURES = {"avx2": "AVX2", "avx512f": "AVX-512", "sha_ni": "SHA-NI", "sha2": "SHA-2 instructions"}


@dataclass(frozen=True)
class Machine:
    processor: str
    features: str
    cores: int
    kernel: str
    filesystem: str

    def __str__(self) -> str:
        return f"{self.cores} cores of {self.processor} with {self.features}; Linux {self.kernel}; {self.filesystem}"


def this_machine() -> Machine:
    lines = (line.partition(":") for line in run("LC_ALL=C lscpu").splitlines())
    facts = {key.strip(): value.strip() for key, _, value in lines}
    processor = facts.get("Model name", platform.machine()).replace("(R)", "").replace("(TM)", "")
    # A hypervisor often hides the model's name, but not its numbers.
    if "Hypervisor vendor" in facts and "CPU family" in facts:
        processor += f" (virtual; family {facts['CPU family']}, model {facts['Model']})"
    features = [name for flag, name in HASHING_FEATURES.items() if flag in facts.get("Flags", "").split()]
    return Machine(
        processor=processor,
        features=", ".join(features) or "no hashing instructions",
        cores=len(os.sched_getaffinity(0)),
        kernel=platform.release().split("-")[0],
        filesystem=run("findmnt -no FSTYPE -T .").split()[-1],
    )


@dataclass(frozen=True)
class Measurement:
    work: str
    subject: str
    samples: list[float]


@dataclass(frozen=True)
class Group:
    command: str
    measurements: list[Measurement]
    targets: list[Target]


@dataclass
class Results:
    machine: Machine
    groups: dict[str, Group] = field(default_factory=dict)

    def medians(self) -> dict[tuple[str, str], float]:
        """By work and subject."""
        return {
            (measured.work, measured.subject): statistics.median(measured.samples)
            for group in self.groups.values()
            for measured in group.measurements
        }

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), indent=1, ensure_ascii=False))


def load(path: Path) -> Results:
    saved = json.loads(path.read_text())
    results = Results(Machine(**saved["machine"]))
    for name, group in saved["groups"].items():
        measurements = [Measurement(**measured) for measured in group["measurements"]]
        results.groups[name] = Group(group["command"], measurements, [Target(**t) for t in group["targets"]])
    return results
