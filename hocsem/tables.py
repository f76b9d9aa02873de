"""A statsmodels Summary whose names stay text in every format."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from hocsem.core.arrays import Array

WIDTH = 78
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf))(\**)")
_INTERVAL = re.compile(r"\[(\S+), (\S+)\]")
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_LATEX = {symbol: "\\" + symbol for symbol in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these two as the break's own arguments.
    "[": "{[}",
    "*": "{*}",
}


def number(value: float) -> str:
    """At least three significant digits, whatever the size."""
    size = abs(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value}"
    if size >= 1e7 or 0 < size < 1e-4:
        return f"{value:.3e}"
    decimals = 1 if size >= 1e3 else 4 if size >= 0.01 or size == 0 else 5 if size >= 1e-3 else 6
    return f"{value + 0.0:.{decimals}f}"


def fixed(value: float) -> str:
    """A test statistic, p-value or correlation."""
    return number(value) if not abs(value) < 1e5 else f"{round(value, 3) + 0.0:.3f}"


def interval(low: float, high: float) -> str:
    return f"[{number(low)}, {number(high)}]"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def one_line(text: object) -> str:
    """A line break or a control code in a name would end a row, or start a cell, in some format."""
    return _BREAKS.sub(" ", str(text))


class Table(SimpleTable):
    """One table of a summary, which exports as safely on its own as the whole does.

    Its `legend` explains its stars when it is shown without the summary's notes.
    """

    legend: tuple[str, ...] = ()
    words: tuple[int, ...] = ()  # further columns that hold words, and so are set flush left
    footer: int = 0  # how many of the last rows describe the columns, and are set off by a rule

    def as_text(self, **options: Any) -> str:
        return "\n".join([super().as_text(**options), *self.legend])

    def as_html(self, **_: object) -> str:
        return Summary([self], self.legend).as_html()

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        return "\n".join([*_Grid.of(self).latex(center), *map(_latex_note, self.legend)])

    def as_csv(self, **_: object) -> str:
        return Summary([self], self.legend).as_csv()

    _repr_html_, _repr_latex_ = as_html, as_latex_tabular


def table(
    title: str, header: Sequence[str] | None, rows: Iterable[Sequence[object]], *legend: str
) -> Table:
    cells = [list(map(one_line, row)) for row in rows]
    made = Table(
        cells, None if header is None else list(map(one_line, header)), title=one_line(title)
    )
    made.legend = legend
    return made


class _Grid(NamedTuple):
    title: str
    header: list[list[str]]
    body: list[list[str]]
    words: tuple[int, ...]
    footer: int

    @classmethod
    def of(cls, source: SimpleTable) -> "_Grid":
        rows = [(row.datatype == "header", [str(cell.data) for cell in row]) for row in source]
        header, body = [c for h, c in rows if h], [c for h, c in rows if not h]
        layout = getattr(source, "words", ()), getattr(source, "footer", 0)
        return cls(source.title or "", header, body, *layout)

    def is_label(self, column: int) -> bool:
        """Tables without a header are pairs of label and value."""
        return column == 0 or (not self.header and column % 2 == 0)

    def is_left(self, column: int) -> bool:
        return self.is_label(column) or column in self.words

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.header, *self.body, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.widths) + 2 * (len(self.widths) - 1)

    def latex(self, center: bool) -> list[str]:
        count = len(self.widths)
        side = "c" if self.footer else "r"
        sides = "".join("l" if self.is_left(i) else side for i in range(count))
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self.header + self.body]
        if self.footer:
            rows.insert(-self.footer, r"\midrule")
        title = rf"\multicolumn{{{count}}}{{c}}{{\textbf{{{_latex(self.title)}}}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            *([title] if self.title else []),
            r"\toprule",
            *rows[: len(self.header)],
            *([r"\midrule"] if self.header else []),
            *rows[len(self.header) :],
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return [r"\begin{center}", *lines, r"\end{center}"] if center else lines

    def lines(self, width: int) -> list[str]:
        widths = self.widths
        gap = " " * min(2 + (width - self.width) // len(widths), 4) if self.words else "  "
        if not self.words:  # numbers spread over the page
            share = min((width - self.width) // len(widths), 10)
            widths = [own + share for own in widths]
            widths[0 if self.header else 1] += width - self.width - share * len(widths)
        rows = [
            gap.join(
                cell.ljust(widths[i]) if self.is_left(i) else cell.rjust(widths[i])
                for i, cell in enumerate(row)
            ).rstrip()
            for row in self.header + self.body
        ]
        rule = ["-" * width] if self.header else []
        return [
            *([self.title.center(width).rstrip()] if self.title else []),
            "=" * width,
            *rows[: len(self.header)],
            *rule,
            *rows[len(self.header) :],
        ]


def _latex(text: str) -> str:
    if (ends := _INTERVAL.fullmatch(text)) and all(map(_NUMBER.fullmatch, ends.groups())):
        return f"{{[}}{_latex(ends[1])}, {_latex(ends[2])}]"
    if (found := _NUMBER.fullmatch(text)) and "inf" not in text:
        digits = re.sub(r"e([-+]?\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", found[1])
        return f"${digits}$" + (f"\\textsuperscript{{{found[2]}}}" if found[2] else "")
    return "".join(_LATEX.get(symbol, symbol) for symbol in text)


def _latex_note(text: str) -> str:
    return rf"{{\noindent\footnotesize {_latex(text)}\par}}"


def _spreadsheet_text(text: str) -> str:
    """An apostrophe stops a spreadsheet from running a cell as a formula."""
    risky = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


class Summary(summary.Summary):
    """Tables with their notes, as every ``summary`` method returns them.

    It prints as text, and renders as HTML in a notebook.

    Parameters
    ----------
    tables : list of SimpleTable
        The tables.
    notes : list of str
        Paragraphs that go below them.
    lead : list of str
        Paragraphs that go above them, such as the verdict.
    verdicts : SimpleTable, optional
        A table that goes between those paragraphs and the `tables`, and is not one of them.

    Attributes
    ----------
    tables : list
        The tables, as statsmodels ``SimpleTable`` objects. Each also exports on its own.

    See Also
    --------
    HOCSystemResults.summary : One of the methods that return it.
    """

    def __init__(
        self,
        tables: Iterable[SimpleTable] = (),
        notes: Iterable[str] = (),
        lead: Iterable[str] = (),
        verdicts: SimpleTable | None = None,
    ) -> None:
        super().__init__()
        self._lead = list(map(one_line, lead))
        self._opening = [] if verdicts is None else [verdicts]
        self.tables = list(tables)
        self.extra_txt = "\n".join(map(one_line, notes)) or None

    @property
    def _grids(self) -> list[_Grid]:
        return [_Grid.of(source) for source in self._opening + self.tables]

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Give the tables as plain text.

        Returns
        -------
        str
            What ``print`` shows.

        See Also
        --------
        as_latex : The same for a paper.
        """
        width = max(WIDTH, *(grid.width for grid in self._grids))
        blocks = ["\n".join(grid.lines(width)) for grid in self._grids]
        wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
        if lead := "\n".join(map(wrapper.fill, self._lead)):
            blocks[:1] = [f"{lead}\n{blocks[0]}"] if self._opening else [lead, blocks[0]]
        return (
            "\n\n".join(blocks) + "\n" + "\n".join(["=" * width, *map(wrapper.fill, self._notes)])
        )

    def as_html(self) -> str:
        """Give the tables as HTML.

        Returns
        -------
        str
            A fragment of a page, with names escaped.

        See Also
        --------
        as_text : The same as plain text.
        """
        parts = [f"<p><strong>{html.escape(line)}</strong></p>" for line in self._lead[:1]]
        parts += [f"<p>{html.escape(line)}</p>" for line in self._lead[1:]]
        for grid in self._grids:
            parts.append(
                f'<table class="simpletable">\n<caption>{html.escape(grid.title)}</caption>'
            )
            for row in grid.header + grid.body:
                cells = []
                for i, cell in enumerate(row):
                    tag = "th" if grid.is_label(i) or row in grid.header else "td"
                    side = "left" if grid.is_left(i) else "right"
                    style = f"text-align:{side};padding:0.1em 0.6em"
                    cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        # The classes stop a notebook from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    @property
    def _latex_notes(self) -> list[str]:
        return self._notes

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Give the tables as LaTeX.

        Parameters
        ----------
        caption : str, optional
            Plain text, for a ``table`` environment with this caption.
        label : str, optional
            The key by which the paper refers to that table.

        Returns
        -------
        str
            ``tabular`` environments and notes, with names escaped. Load the ``booktabs`` package.

        See Also
        --------
        as_csv : The same for a spreadsheet.
        """
        if label is not None and re.search(r"[\\{}%#~\n]", label):
            raise ValueError(f"A LaTeX label is a plain key such as 'tab:main', not {label!r}.")
        grids = self._grids
        if caption is not None and grids[0].footer:  # the caption takes the place of its title
            grids[0] = grids[0]._replace(title="")
        parts = [rf"{{\noindent {_latex(line)}\par}}" for line in self._lead]
        parts += [line for grid in grids for line in grid.latex(center=True)]
        parts += map(_latex_note, self._latex_notes)
        if caption is None and label is None:
            return "\n".join(parts)
        head = [r"\begin{table}[htbp]", rf"\caption{{{_latex(one_line(caption or ''))}}}"]
        head += [] if label is None else [rf"\label{{{label}}}"]
        return "\n".join([*head, *parts, r"\end{table}"])

    def as_csv(self) -> str:
        """Give the tables as comma-separated text, rounded as they are printed.

        Returns
        -------
        str
            Text that a spreadsheet would run as a formula gets a leading apostrophe.

        See Also
        --------
        as_latex : The same for a paper.
        """
        rows = [[line] for line in self._lead]
        for grid in self._grids:
            rows += [*([[grid.title]] if grid.title else []), *grid.header, *grid.body, []]
        rows += [[note] for note in self._notes]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(_spreadsheet_text, row) for row in rows)
        return out.getvalue()


# Arrays as users receive them: read-only, or as a long table.


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def long_table(axes: dict[str, Any], columns: dict[str, Array]) -> pd.DataFrame:
    """One row for each cell of arrays whose dimensions `axes` names and labels."""
    cells = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    labels = {
        name: pd.Index(axis, tupleize_cols=False).to_flat_index().take(cell)
        for (name, axis), cell in zip(axes.items(), cells, strict=True)
    }
    return pd.DataFrame(labels | {name: values.flatten() for name, values in columns.items()})
