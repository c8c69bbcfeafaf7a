"""The report as one HTML file, which loads nothing and runs no script."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from distsum._result import STATUSES
from distsum._version import VERSION
from distsum.analysis.entries import Entry, same_problem
from distsum.analysis.facts import DIFFERENT_PROBLEMS, QUANTITIES, comparison, details, number
from distsum.analysis.pictures import NOTHING_TO_PLOT, svgs
from distsum.analysis.style import colours
from distsum.analysis.summary import printable
from distsum.runs.access import Run

_MOST_ROWS = 200
_MOST_OPEN_ROWS = 20
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 78rem; margin: 0 auto; padding: 1rem 1.25rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
h2, p, dd, li, td:first-child { overflow-wrap: anywhere; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1rem; }
dt, figcaption, footer { color: #555; } dd { margin: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; }
th { white-space: nowrap; } td:first-child { min-width: 7rem; }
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
        body = [f"<h2>{_text(entries[0].label)}</h2>", _facts(entries[0]), _plots(entries, [])]
        body.append(_values(entries[0].run))
    else:
        body = ["<h2>Comparison</h2>", _table(comparison(entries), "runs")]
        if not same_problem(entries):
            body.append(f'<p class="note">{DIFFERENT_PROBLEMS}</p>')
        body.append(_plots(entries, names))
        for entry, name in zip(entries, names, strict=True):
            body += [f"<h2>{name}</h2>", _facts(entry), _values(entry.run)]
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


def _facts(entry: Entry) -> str:
    run = entry.run
    lines = [("status", f"{run.status}: {STATUSES[run.status][0]}"), ("", run.message)]
    lines += [("problem", run.problem)] if run.problem else []
    lines += [("objective", QUANTITIES[run.sense]), ("value", number(run.fun))]
    if run.bound is not None:
        lines.append(("bound", f"{number(run.bound)} (relative gap {number(run.gap, 2)})"))
    if run.violation is not None:
        lines.append(("violation", number(run.violation, 2)))
    effort = f"{run.iterations:,} in {run.seconds:.3g} s on {run.ranks} rank{'s' * (run.ranks > 1)}"
    lines += [("method", entry.method), ("iterations", effort), *details(run, _MOST_ROWS)]
    items = (f"<dt>{label}</dt><dd>{_text(fact)}</dd>" for label, fact in lines)
    return "\n".join(["<dl>", *items, "</dl>"])


def _plots(entries: list[Entry], key: list[str]) -> str:
    figures = [
        f'<figure><img alt="{panel.title}" src="data:image/svg+xml;base64,'
        f'{base64.b64encode(image).decode()}"><figcaption>{panel.caption}</figcaption></figure>'
        for panel, image in svgs(entries)
    ]
    if not figures:
        return f'<p class="note">{NOTHING_TO_PLOT}</p>'
    legend = f'<ul class="key"><li>{"</li><li>".join(key)}</li></ul>' if key else ""
    return "\n".join(["<h2>Plots</h2>", legend, '<div class="plots">', *figures, "</div>"])


def _values(run: Run) -> str:
    parts = []
    if run.x is not None:
        bounds = {kind: set(run.binding.get(kind, [])[:_MOST_ROWS]) for kind in ("lb", "ub")}
        rows = [["variable", "value", "at bound"]]
        for j, value in enumerate(run.x[:_MOST_ROWS]):
            held = [word for kind, word in (("lb", "lower"), ("ub", "upper")) if j in bounds[kind]]
            rows.append([run.names[j] if run.names else f"x[{j}]", number(value), ", ".join(held)])
        rows = rows if any(bounds.values()) else [row[:2] for row in rows]
        parts.append(_folded("Solution", rows, len(run.x), "--solution-csv writes them all"))
    if run.components is not None:
        columns = {"value": run.components}
        if run.levels is not None and run.at_least is not None:
            slack = (run.components - run.levels) * (2.0 * run.at_least - 1)
            columns |= {"level": run.levels, "slack (below 0: violated)": slack}
        rows = [["component", *columns]]
        for i in range(min(len(run.components), _MOST_ROWS)):
            rows.append([str(i), *(number(column[i]) for column in columns.values())])
        rest = "all are in /result/components of the run file"
        parts.append(_folded("Components", rows, len(run.components), rest))
    return "\n".join(parts)


def _folded(title: str, rows: list[list[str]], count: int, rest: str) -> str:
    cut = f"<p>The first {_MOST_ROWS} are shown; {rest}.</p>" if count > _MOST_ROWS else ""
    return (
        f"<details{' open' * (count <= _MOST_OPEN_ROWS)}><summary>{title} ({count:,})</summary>"
        f"{cut}{_table(rows, 'values')}</details>"
    )


def _table(rows: Sequence[Iterable[str]], kind: str) -> str:
    lines = [
        "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return "\n".join([f'<div class="scroll"><table class="{kind}">', *lines, "</table></div>"])


def _text(text: str) -> str:
    return html.escape(printable(text))
