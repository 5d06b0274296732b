"""From a file's text to its cells: the separator, the header and the rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from fdxr._messages import listing, warn
from fdxr.ragged._tables.csv.regular import read_regular

_SEPARATORS = ",;\t| "
LINES_SEARCHED = 1000
_HEADER_LINES = 20  # A quoted name may run over several.
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum(me)?|gesamt|mean|average|median):?")


class _QuoteError(ValueError):
    """The text cannot be cut into fields."""


def read_cells(
    text: str,
    count_wanted: Callable[[list[str]], int],
    is_verbatim: Callable[[str], bool],
    sep: str | None,
    skip_lines: Collection[int],
    decimal: str | None,
) -> tuple[pd.DataFrame, str]:
    """The trimmed cells under the header, indexed by their line, and the separator.

    The header is the first line with the most of the wanted columns. A column that
    plainly holds numbers may come as such: as integers only, if it ``is_verbatim``.
    """
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\n'):
        raise ValueError(f"sep must be one character, such as ';'; got {sep!r}.")
    if skip_lines:
        text = _blanked(text, skip_lines)
    n_blank = len(text) - len(text.lstrip("\n"))
    top = _lines(text, n_blank + LINES_SEARCHED + _HEADER_LINES)
    first, sep, header = _find_header(top[n_blank:], sep or _SEPARATORS, count_wanted)
    if (
        not count_wanted(header)
        and len(top) > n_blank + LINES_SEARCHED
        and len(header) < 2
    ):
        raise ValueError(
            f"None of the first {LINES_SEARCHED:,} lines has the columns that you "
            "named. If the header is on line n, give skip_lines=range(1, n)."
        )
    first += n_blank
    body = text[sum(map(len, top[: first + 1])) :]
    cells = read_regular(body, sep, list(map(is_verbatim, header)), decimal)
    if cells is None:
        cells, header = _read_irregular(_lines(text), first, sep)
    else:
        cells.index += first + 2
    return under_header(cells, header), sep


def _lines(text: str, limit: int | None = None) -> list[str]:
    return [line + "\n" for line in text.split("\n", limit or -1)[:limit]]


def _blanked(text: str, numbers: Collection[int]) -> str:
    """The text with these lines empty, so that the others keep their numbers."""
    lines = text.split("\n")
    for number in numbers:
        if not 1 <= number <= len(lines):
            raise ValueError(
                f"skip_lines counts from 1, and there is no line {number}."
            )
        lines[number - 1] = ""
    return "\n".join(lines)


def _read_irregular(
    lines: list[str], first: int, sep: str
) -> tuple[pd.DataFrame, list[str]]:
    """The cells and the header, row by row, so that a fault can be given its line."""
    if sep == " ":
        lines = [line.rstrip() + "\n" for line in lines]
    is_quoted = all(line.startswith('"') for line in lines[first : first + 2])
    try:
        return _table(_rows(lines, first, sep), sep, is_quoted)
    except _QuoteError:  # the csv module allows no padding after a closing quote
        padding = re.compile(rf'" +(?={re.escape(sep)}|$)')
        return _table(
            _rows([padding.sub('"', x) for x in lines], first, sep), sep, is_quoted
        )


def tidy(name: str) -> str:
    return " ".join(name.split())


def _find_header(
    lines: list[str], separators: str, count_wanted: Callable[[list[str]], int]
) -> tuple[int, str, list[str]]:
    best, most = None, (0, False)
    for index, line in enumerate(lines[:LINES_SEARCHED]):
        for sep in separators if line.strip() else ():
            if sep == " " and len(separators) > 1 and re.search("[,;\t|]", line):
                continue
            reader = csv.reader(
                lines[index : index + _HEADER_LINES],
                delimiter=sep,
                skipinitialspace=True,
            )
            try:
                names = [tidy(name) for name in next(reader)]
            except csv.Error:
                continue
            # Split at spaces, a title's words could pass for names.
            merit = (count_wanted(names), len(names) > 1 and sep != " ")
            if best is None or merit > most:
                best, most = (index, sep, names), merit
    if best is None:
        raise ValueError("The file is empty.")
    return best


def _rows(lines: list[str], first: int, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each row from the header on, with the number of the line on which it starts."""
    reader = csv.reader(
        islice(lines, first, None), delimiter=sep, skipinitialspace=True, strict=True
    )
    number = first + 1
    try:
        for row in reader:
            yield number, row
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise _QuoteError(
            f"Line {number} opens a quote that is not closed properly ({error}). Mend "
            f"it, or leave it out with skip_lines=[{number}]."
        ) from None


def _table(
    given: Iterator[tuple[int, list[str]]], sep: str, is_quoted: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The rows under the first, all as wide as it and without notes, and that row."""
    header = [tidy(name) for name in next(given)[1]]
    rows = [(number, row) for number, row in given if "".join(row).strip()]
    # R writes the names of the rows under no name. By default they count from 1.
    names = [
        row[0] for _, row in rows if len(row) == len(header) + 1 and row[-1].strip()
    ]
    if (
        len(set(names)) == len(rows) > 1
        and sep != ","
        and (is_quoted or names[:2] == ["1", "2"])
    ):
        header = ["", *header]
    width = len(header)
    named_width = max((i + 1 for i, name in enumerate(header) if name), default=0)
    fields, numbers, notes, short = [], [], [], []
    for number, row in rows:
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise ValueError(
                    f"Line {number} has {len(row)} fields, but the header has {width}. "
                    f"Put quotes round values that contain {sep!r}, give the separator "
                    f"with sep=, or leave the line out with skip_lines=[{number}]."
                )
            if len(row) < named_width:
                if len(row) == 1 or row[0].startswith("#"):
                    notes.append(number)
                    continue
                short.append(number)
            row = (row + [""] * width)[:width]
        fields += row
        numbers.append(number)
    if notes:
        warn(
            f"Lines that are not rows of the table were left out: {listing(notes)}. "
            "List them in skip_lines= to confirm."
        )
    if short:
        warn(
            f"Lines with fewer fields than the header were filled with missing values: "
            f"{listing(short)}. Check that the file is not cut short."
        )
    cells = np.fromiter(map(str.strip, fields), object).reshape(-1, width)
    return pd.DataFrame(cells, np.array(numbers), dtype=object), header


def under_header(cells: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """The named columns and their rows, without empty ones, totals and footnotes."""
    filled = cells.notna() & (cells != "")
    kept = [
        i
        for i, (name, used) in enumerate(zip(header, filled.any(), strict=True))
        if name or used
    ]
    names = [header[i] or f"column_{i + 1}" for i in kept]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"The header repeats {listing(repeated)}. Give each column its own name."
        )
    cells = cells[kept].set_axis(names, axis=1)[filled.any(axis=1)].rename_axis("line")
    while len(cells) > 1:
        last = cells.iloc[-1][lambda row: row.notna() & (row != "")]
        name, first = last.index[0], str(last.iloc[0])
        is_total = _TOTAL.fullmatch(first) and (cells[name] == first).sum() == 1
        is_note = len(last) == 1 < len(names) and re.search(
            r"^[#*]|: |\w \w+ \w", first
        )
        if not (is_total or is_note):
            break
        warn(
            f"Line {last.name} holds {'totals' if is_total else 'a note'}, and was left "
            f"out. Confirm that with skip_lines=[{last.name}]."
        )
        cells = cells.iloc[:-1]
    return cells
