"""Read a table with one observation per row, as people keep one: for `Empirical` and `validate`."""

import datetime
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array
from pyomo_sparsegrid.quadrature.labels import Labels, labels_of

# Among fewer rows than this, one can be the sum of the others by chance.
_MANY_ROWS = 10
# Sheets round each cell, so a total is only near the sum of what is shown.
_SUM_TOLERANCE = 1e-3
_TOTAL = re.compile(r"(?i)^\W*(grand|sub)?[ -]?(totals?|totale|sum|summe|gesamt)\b|\btotals?\W*$")
# pandas calls its margins "All", whether they are sums or means.
_SUMMARY = re.compile(r"(?i)\W*(all|overall|mean|average|avg)\W*")
_DATE = re.compile(
    r"(?i)\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?:\d\d"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W{1,2}\d"
)


@dataclass(frozen=True)
class Observations:
    """A table's `columns`, as they were given. `kept` marks the rows that are not empty.

    `labels` and `rows` are None where the data has no labels. Errors call the table `what`.
    """

    what: str
    labels: Labels
    rows: Labels
    columns: Sequence[Any]
    kept: Array

    def numbers(self, place: int, by_cell: bool = False) -> Array:
        """Return one column, or raise at its first cell that is no number.

        The error names the column first or, `by_cell`, beside the row.
        """
        column = self.columns[place]
        if hasattr(column, "shape"):
            cells = column[self.kept]
        else:
            cells = list(itertools.compress(column, self.kept))
        if self.labels is None:
            return finite_array(cells, self.what)
        if by_cell and hasattr(cells, "to_frame"):
            return finite_array(cells.to_frame(), self.what)[:, 0]
        return finite_array(cells, f"column {self.labels[place]!r} of {self.what}")

    def is_annotation(self, place: int) -> bool:
        """Whether a column has only dates or words, so that nobody meant it as numbers."""
        return all(map(_is_annotation, _cells(self.columns[place])))

    def refuse_totals(self, table: Array) -> None:
        """Raise if a row of `table`, which has some of the columns' numbers, sums up others."""
        texts = [each for each in map(_texts, [self.rows or (), *self.columns]) if any(each)]
        texts = [list(itertools.compress(each, self.kept)) for each in texts]
        suspects = {0, len(table) - 1}
        for own in texts:
            suspects.update(k for k, text in enumerate(own) if _TOTAL.search(text))
        for k in sorted(suspects) if len(table) > 1 else ():
            if _sums_up(table, k, texts):
                place = int(np.flatnonzero(self.kept)[k])
                raise SparseGridError(
                    f"Row {place if self.rows is None else self.rows[place]!r} of {self.what} "
                    "looks like a row of totals. Remove it. If it is an observation, give it a "
                    "label like the other rows', and put it between them."
                )


def read_observations(data: Any, what: str) -> Observations:
    """Read a data frame, a series, a dict of columns or an array. Cells are not checked yet."""
    labels, rows, columns = _columns(data, what)
    shapes = {np.shape(each) for each in columns}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise SparseGridError(f"{what} needs at least one column, and all of one length.")
    kept = ~np.all([_blanks(each) for each in columns], axis=0)
    if not kept.any():
        raise SparseGridError(f"{what} must not be empty, and has no row with a value.")
    return Observations(what, labels, rows, columns, kept)


def _columns(data: Any, what: str) -> tuple[Labels, Labels, list[Any]]:
    if isinstance(data, Mapping):
        return tuple(data), None, list(data.values())
    if (labels := labels_of(data, 1)) is not None:
        return labels, labels_of(data), [data.iloc[:, i] for i in range(len(labels))]
    if labels_of(data) is not None:
        return None if data.name is None else (data.name,), labels_of(data), [data]
    table = finite_array(data, what)
    if table.ndim not in (1, 2):
        raise SparseGridError(f"{what} takes a list of values, or one observation per row.")
    return None, None, list(table.reshape(len(table), -1).T)


def _cells(column: Any) -> list[Any]:
    return list(column.tolist() if hasattr(column, "tolist") else column)


def _is_numeric(column: Any) -> bool:
    return isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.kind in "biuf"


def _is_blank(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaT", "<NA>", "None")


def _blanks(column: Any) -> Array:
    if _is_numeric(column):
        return np.isnan(np.asarray(column, float))
    return np.array([_is_blank(cell) for cell in _cells(column)], bool)


def _is_annotation(cell: object) -> bool:
    if _is_blank(cell) or isinstance(cell, datetime.date | datetime.time | np.datetime64):
        return True
    return isinstance(cell, str) and bool(_DATE.search(cell) or not re.search(r"\d", cell))


def _texts(column: Any) -> list[str]:
    """Return each cell's text. A number or a blank has none."""

    def text(cell: object) -> str:
        if isinstance(cell, tuple):
            return " ".join(map(text, cell)).strip()
        return "" if isinstance(cell, int | float) or _is_blank(cell) else str(cell).strip()

    return [] if _is_numeric(column) else [text(cell) for cell in _cells(column)]


def _sums_up(table: Array, k: int, texts: Sequence[Sequence[str]]) -> bool:
    """Whether row `k` is a summary: by its label, or by numbers that chance cannot explain."""
    rest = np.delete(table, k, axis=0)
    row = table[k]

    def equals(summary: Array) -> bool:
        close = np.isclose(row, summary, rtol=_SUM_TOLERANCE, atol=0) & (row != 0)
        return bool(close.any() and 2 * close.sum() >= np.count_nonzero(row))

    for own in texts:
        # A label that most rows share, such as "total load", marks a kind of observation.
        if _TOTAL.search(own[k]) and 2 * sum(bool(_TOTAL.search(t)) for t in own) <= len(own):
            return True
        if _SUMMARY.fullmatch(own[k]) and (equals(rest.sum(axis=0)) or equals(rest.mean(axis=0))):
            return True
    if len(rest) < 2 or not equals(rest.sum(axis=0)):
        return False
    unlabelled = any(not own[k] and sum(map(bool, own)) == len(rest) for own in texts)
    amounts = rest[:, (rest >= 0).all(axis=0)]  # Terms of both signs can sum to anything.
    if amounts.shape[1] == 1:
        amounts = np.unique(amounts, axis=0)
    return unlabelled or bool((np.count_nonzero(amounts, axis=0) >= _MANY_ROWS).any())
