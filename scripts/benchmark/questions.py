"""A question that a user has, and the measurements that answer it in one table."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Question:
    title: str
    explanation: str
    rows: dict[str, str]
    """The label of each row, with its unit, by the `work` that was given to `Bench.add`."""
    columns: dict[str, str] = field(default_factory=dict)
    """The head of each column, by subject. If there is none, each subject has a column under its own name."""
