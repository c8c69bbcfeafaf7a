"""The report as one HTML file, which loads nothing and runs no script."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from distsum._version import VERSION
from distsum.analysis import answer
from distsum.analysis.entries import Entry, same_problem
from distsum.analysis.facts import DIFFERENT_PROBLEMS, QUANTITIES, comparison, details
from distsum.analysis.pictures import svgs
from distsum.analysis.style import colours
from distsum.analysis.summary import effort, number, printable, verdict

_MOST_ROWS = 200
_MOST_OPEN_ROWS = 40
_SIGNS = {"<=": "≤", ">=": "≥", "=": "="}
_PRICES = "A shadow price is the change of the objective for a unit rise of the limit."
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 78rem; margin: 0 auto; padding: 1rem 1.25rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
h2, p, dd, li, td:first-child { overflow-wrap: break-word; }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .15rem 1rem; }
dt, figcaption, footer { color: #555; } dd { margin: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; }
th, .values td + td { white-space: nowrap; } td:first-child { min-width: 7rem; }
tr > :first-child, .runs tr > :nth-child(-n+3) { text-align: left; }
.plots { display: grid; gap: 1.25rem;
         grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; } img { width: 100%; }
figcaption, footer { font-size: .85rem; } footer { margin-top: 2rem; }
.key { list-style: none; padding: .4rem 0; margin: 0 0 .5rem; display: flex; flex-wrap: wrap;
       gap: .2rem 1.5rem; }
.swatch { display: inline-block; width: 1.3rem; border-top: .35rem solid; margin-right: .45rem;
          vertical-align: middle; }
.note { border-left: 4px solid #e69f00; background: #fff7e6; padding: .4rem .8rem; }
summary { cursor: pointer; font-weight: 600; margin: .6rem 0 .2rem; }
"""


def write_page(entries: list[Entry], file: BinaryIO) -> None:
    names = [
        f'<span class="swatch" style="color: {colour}"></span>{_text(entry.label)}'
        for entry, colour in zip(entries, colours(len(entries)), strict=True)
    ]
    if len(entries) == 1:
        body = [f"<h2>{_text(entries[0].label)}</h2>", _answer(entries[0])]
        body += ["<h2>Diagnostics</h2>", _effort(entries[0]), _plots(entries, [])]
    else:
        body = ["<h2>Comparison</h2>", _table(comparison(entries), "runs")]
        if not same_problem(entries):
            body.append(f'<p class="note">{DIFFERENT_PROBLEMS}</p>')
        for entry, name in zip(entries, names, strict=True):
            body += [f"<h2>{name}</h2>", _answer(entry), _effort(entry)]
        body += ["<h2>Diagnostics</h2>", _plots(entries, names)]
    title = _text(", ".join(entry.label for entry in entries))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>distsum report: {title}</title>\n<style>{_STYLE}</style>\n</head>",
        "<body>\n<h1>distsum report</h1>",
        *body,
        f"<footer>Components and constraints are numbered from 0. distsum {VERSION}</footer>",
        "</body>\n</html>\n",
    ]
    file.write("\n".join(lines).encode())


def _answer(entry: Entry) -> str:
    run = entry.run
    status, *figures = verdict(run)
    lines = [status, ("", run.message), *([("problem", run.problem)] if run.problem else [])]
    parts = [_facts([*lines, ("objective", QUANTITIES[run.sense]), *figures])]
    if run.x is not None:
        rows = [[line.name, number(line.value)] for line in answer.variables(run, _MOST_ROWS)]
        count = answer.variable_count(run)
        parts.append(_folded("Solution", [["variable", "value"], *rows], count, "the first"))
    if run.components is not None:
        lines_of, which = answer.components(run, _MOST_ROWS), "the first"
        header, rows = ["component", "value"], [[one.name, number(one.value)] for one in lines_of]
        if run.levels is not None:
            header, which = (
                [*header, "level", "slack (below 0: fails)"],
                "those with the least slack",
            )
            rows = list(map(_limited, lines_of))
        parts.append(_folded("Components", [header, *rows], len(run.components), which))
    found, count = answer.constraints(run, _MOST_ROWS, idle=True)
    if found:
        priced = run.multipliers is not None
        rows = [
            [*_limited(one), _state(one), *[number(one.price, 5)] * priced]
            for one in sorted(found, key=lambda one: (not one.fails, not one.binding))
        ]
        header = ["constraint", "value", "limit", "slack", "binding", *["shadow price"] * priced]
        which = "the binding ones with the largest shadow prices"
        parts.append(_folded("Constraints", [header, *rows], count, which, _PRICES * priced))
    return "\n".join(parts)


def _state(line: answer.Line) -> str:
    return "fails" if line.fails else "yes" * bool(line.binding)


def _limited(line: answer.Line) -> list[str]:
    limit = f"{_SIGNS[line.relation]} {number(line.limit)}" if line.relation else line.kind
    return [line.name, number(line.value), limit, number(line.slack, 5)]


def _effort(entry: Entry) -> str:
    return _facts([("method", entry.method), effort(entry.run), *details(entry.run, _MOST_ROWS)])


def _facts(lines: list[tuple[str, str]]) -> str:
    items = (f"<dt>{label}</dt><dd>{_text(fact)}</dd>" for label, fact in lines)
    return "\n".join(["<dl>", *items, "</dl>"])


def _plots(entries: list[Entry], key: list[str]) -> str:
    figures = [
        f'<figure><img alt="{panel.title}" src="data:image/svg+xml;base64,'
        f'{base64.b64encode(image).decode()}"><figcaption>{panel.caption}</figcaption></figure>'
        for panel, image in svgs(entries)
    ]
    if not figures:
        return ""
    legend = f'<ul class="key"><li>{"</li><li>".join(key)}</li></ul>' if key else ""
    return "\n".join([legend, '<div class="plots">', *figures, "</div>"])


def _folded(title: str, rows: list[list[str]], count: int, which: str, note: str = "") -> str:
    if count > _MOST_ROWS:
        note += f" {_MOST_ROWS} are shown, {which}; --answer-csv writes them all."
    return (
        f"<details{' open' * (count <= _MOST_OPEN_ROWS)}><summary>{title} ({count:,})</summary>"
        f"{f'<p>{note.strip()}</p>' * bool(note)}{_table(rows, 'values')}</details>"
    )


def _table(rows: Sequence[Iterable[str]], kind: str) -> str:
    lines = [
        "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return "\n".join([f'<div class="scroll"><table class="{kind}">', *lines, "</table></div>"])


def _text(text: str) -> str:
    return html.escape(printable(text))
