"""The results as Markdown tables, as a chart, and as a part of the manual."""

import textwrap
from pathlib import Path

from .questions import Question
from .results import Results

CHARTED = {"first walk": "List every file", "first read": "Read every file", "read again": "Read them again"}
BEGIN, END = "<!-- scripts/bench --docs writes from here -->", "<!-- to here -->"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False)


def table(head: list[str], rows: list[list[str]]) -> str:
    rule = ["---", *["--:"] * (len(head) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *rows])


def answer(question: Question, results: Results) -> str | None:
    """None if nothing that it asks about was measured."""
    medians = {key: value for key, value in results.medians().items() if key[0] in question.rows}
    heads = question.columns or {subject: subject for _, subject in medians}
    subjects = [subject for subject in heads if any((work, subject) in medians for work in question.rows)]
    rows = []
    for work, label in question.rows.items():
        cells = [figure(medians[work, subject]) if (work, subject) in medians else "" for subject in subjects]
        if any(cells):
            rows.append([label, *cells])
    if not rows:
        return None
    head = ["", *(heads[subject] for subject in subjects)]
    return f"## {question.title}\n\n{paragraph(question.explanation)}\n\n{table(head, rows)}"


def targets(results: Results) -> str:
    rows = [
        [
            target.what,
            figure(target.value),
            f"{target.relation} {target.bound:g}",
            "met" if target.met else "**missed**",
        ]
        for group in results.groups.values()
        for target in group.targets
    ]
    return f"## Are the project's targets met?\n\n{table(['', 'measured', 'target', ''], rows)}"


def markdown(results: Results, questions: list[Question], all_groups: list[str]) -> str:
    commands = ", and ".join(dict.fromkeys(f"`{group.command}`" for group in results.groups.values()))
    opening = f"Measured on {results.machine}, by {commands}. Each figure is a median."
    if missing := [name for name in all_groups if name not in results.groups]:
        opening += f" These groups were not measured: {', '.join(missing)}."
    answers = [text for question in questions if (text := answer(question, results))]
    return "\n\n".join([paragraph(opening), *answers, targets(results)])


def update_page(page: Path, text: str) -> None:
    before, rest = page.read_text().split(BEGIN)
    page.write_text(f"{before}{BEGIN}\n\n{text}\n\n{END}{rest.split(END)[1]}")


def chart(results: Results) -> str:
    """A panel of bars for each kind of work, each to its own scale."""
    medians = results.medians()
    subjects = [subject for work, subject in medians if work == "first read" and "," not in subject]
    left, panel, row = 110, 250, 24
    width, height = left + panel * len(CHARTED), 62 + row * len(subjects)
    marks = [f'<rect width="{width}" height="{height}" fill="#fff"/>']
    marks += [
        f'<text x="{left - 10}" y="{49 + row * n}" text-anchor="end">{name}</text>' for n, name in enumerate(subjects)
    ]
    for column, (work, title) in enumerate(CHARTED.items()):
        x, values = left + column * panel, [medians[work, subject] for subject in subjects]
        marks.append(f'<text x="{x}" y="22" font-weight="bold">{title}</text>')
        for n, (subject, value) in enumerate(zip(subjects, values, strict=True)):
            length, colour = (panel - 70) * value / max(values), "#1f6feb" if subject == "mpkgfs" else "#afb8c1"
            marks.append(f'<rect x="{x}" y="{36 + row * n}" width="{length:.1f}" height="17" fill="{colour}"/>')
            marks.append(f'<text x="{x + length + 5:.1f}" y="{49 + row * n}">{figure(value)}</text>')
    caption = f"Milliseconds for a Debian image, its store cached. {results.machine.processor}."
    marks.append(f'<text x="{left}" y="{height - 8}" fill="#57606a">{caption}</text>')
    size = f'width="{width}" height="{height}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *marks, "</svg>", ""])
