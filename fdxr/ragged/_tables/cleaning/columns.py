"""From cells to columns of numbers, dates, booleans and labels."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from fdxr._messages import listing, require_choice, require_name, warn
from fdxr.ragged._tables.cleaning import dates, numbers
from fdxr.ragged._tables.columns import listed, plain_column
from fdxr.ragged._tables.visits import times_in_labels

# In a column of text, "None", "-" or "Na" may well be a value.
MISSING_TEXT = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A"}
MISSING_TEXT |= {"<NA>", "\\N"}
_MISSING_WORDS = ["na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "missing"]
_MISSING_VALUES = {
    *MISSING_TEXT,
    *(case(word) for word in _MISSING_WORDS for case in (str, str.upper, str.title)),
    *("NaT", "-nan", "#NA", "#NV", "-", "--", "---", "–", "—", "..", "...", "?"),
}
_SAMPLE_SIZE = 200
_DATE_REMEDY = "say how dates are written with date_format="

# The attributes that cleaning has found for each column, such as its units.
Attributes = dict[Any, dict[str, Any]]


@dataclass(frozen=True)
class Cleaning:
    """What the call says about the columns. The rest is judged by their cells."""

    subject: Sequence[str]
    time: str | None
    others: Sequence[str] = ()
    is_curve: Callable[[str], bool] = lambda name: False
    is_paired_time: Callable[[str], bool] = lambda name: False
    # The keywords of `read_table`.
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: Any = None
    na_values: Any = ()
    detection_limit: Any = None
    text: Any = ()
    rename: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (".", ",", None))
        require_choice("dayfirst", self.dayfirst, (True, False, None))
        rules = self.detection_limit
        for rule in rules.values() if isinstance(rules, Mapping) else listed(rules):
            require_choice("detection_limit", rule, numbers.RULES)

    @functools.cached_property
    def named(self) -> list[str]:
        """The columns that the call names."""
        by_column = (self.date_format, self.na_values, self.detection_limit)
        keys = [key for each in by_column if isinstance(each, Mapping) for key in each]
        keys += listed(self.text)
        return [*self.subject, *listed(self.time), *self.others, *keys]

    def count_wanted(self, header: list[str]) -> int:
        """How well a row would serve as the header."""
        wanted = set(map(folded, [*self.named, *(self.rename or ())]))
        # Where curves' names are bare numbers, a row of data must not count for more.
        curves = min(2, sum(map(self.is_curve, header)))
        return curves + len(wanted.intersection(map(folded, header)))

    def is_verbatim(self, name: str) -> bool:
        """Whether a column's spelling matters, as a label's does."""
        name = (self.rename or {}).get(name, name)
        spelt = self.named if self.date_format else [*self.subject, *listed(self.text)]
        return folded(name) in map(folded, spelt) or self.is_paired_time(name)

    def is_time(self, name: str) -> bool:
        return name == self.time or self.is_paired_time(name)


def _setting(keyword: Any, name: str, applies: bool) -> Any:
    """A keyword's value for a column: its own, or the common one if that applies."""
    if isinstance(keyword, Mapping):
        return keyword.get(name)
    return keyword if applies else None


def clean(
    cells: pd.DataFrame, how: Cleaning, sep: str = ","
) -> tuple[pd.DataFrame, Attributes]:
    """Every column in its own type. A cell that does not fit its column is an error."""
    cells = _as_called(cells, how)
    columns, numeric, dated, attrs = {}, {}, {}, Attributes()
    for name, given in cells.items():
        is_label, is_text = name in how.subject, name in listed(how.text)
        is_time = how.is_time(name)
        spelling = _setting(how.date_format, name, is_time)
        missing = listed(_setting(how.na_values, name, not is_label))
        column = _as_text(given, is_text or bool(spelling))
        if column.dtype != object:
            columns[name] = _without(column, missing)
            continue
        column = column.mask(column.isin([str(each).strip() for each in missing]), "")
        values = column[~column.isin(_MISSING_VALUES)]
        if is_text:
            columns[name] = column[column != ""]
        elif spelling:
            parsed = dates.parse_format(values, spelling)
            columns[name] = _complete(parsed, values, f"a date like {spelling!r}")
        elif is_label:
            columns[name] = _labels(column[~column.isin(MISSING_TEXT)])
        elif how.is_curve(name) or values.empty:
            numeric[name] = values
        elif is_time and (times := dates.parse_time_axis(values)) is not None:
            columns[name] = _complete(times, values, "a time")
        elif _mostly(dates.match_date, values):
            dated[name] = values
        elif is_time and (visits := _visits(values)):
            times, attrs[name] = visits
            columns[name] = _complete(times, values, "a time")
        elif is_time or (
            _mostly(numbers.is_measurement, values) and not _codes(values)
        ):
            numeric[name] = values
        elif all(cell.lower() in ("true", "false") for cell in values.unique()):
            columns[name] = values.str.lower() == "true"
        else:
            columns[name] = column[~column.isin(MISSING_TEXT)]
            warn_of_numbers(values, "List its words in na_values=, or it in text=.")

    columns |= _numbers(numeric, cells, how, sep, attrs)
    dayfirst = how.dayfirst
    if dayfirst is None:
        dayfirst = dates.find_dayfirst(dated.values())
    for name, values in dated.items():
        kind = "a date, or not in the others' order of day and month"
        columns[name] = _complete(dates.parse_dates(values, dayfirst), values, kind)
    for name in filter(how.is_time, columns):
        dates.warn_of_serial_dates(columns[name])
    names = dict.fromkeys([*cells, *columns])
    table = {n: _with_gaps(columns[n], cells.index, n in how.subject) for n in names}
    return pd.DataFrame(table), attrs


def _numbers(
    numeric: Mapping[str, pd.Series],
    cells: pd.DataFrame,
    how: Cleaning,
    sep: str,
    attrs: Attributes,
) -> dict[str, pd.Series]:
    """The columns of numbers, and their flags. One error names all the bad cells."""
    split = {name: numbers.split(each, cells[name]) for name, each in numeric.items()}
    digits = [parts.digits for parts in split.values()]
    decimal = how.decimal or numbers.find_decimal(digits, sep)
    columns, strays = {}, []
    for name, parts in split.items():
        rule = _setting(how.detection_limit, name, not how.is_time(name))
        parsed, is_stray = parts.parse(decimal, rule)
        strays += [numeric[name][is_stray]] if is_stray.any() else []
        missing = listed(_setting(how.na_values, name, True))
        columns[name] = _without(parsed, missing, parts.side == 0)
        attrs[name] = {"units": parts.unit} if parts.unit else {}
        if rule and parts.side.any():
            if (flag := f"{name}_censored") in cells:
                raise ValueError(f"The flags need the name {flag!r}. Use rename=.")
            columns[flag] = parts.side.reindex(cells.index, fill_value=0)
            attrs[flag] = numbers.flag_attributes(rule)
    if strays:
        kind = f"a number with the decimal mark {decimal!r}"
        remedy = f"keep the column as text with text=[{strays[0].name!r}]"
        if how.is_time(strays[0].name):
            kind, remedy = f"{kind}, or a date in a usual spelling", _DATE_REMEDY
        raise _refusal(strays, kind, remedy)
    return columns


def _without(column: pd.Series, missing: list, is_measured: Any = True) -> pd.Series:
    """Numbers without those that stand for missing ones: -999 is also -999.0."""
    if not missing or column.dtype.kind not in "iuf":
        return column
    precision = np.result_type(plain_column(column[:0]), np.float32)
    sentinels = pd.to_numeric(list(map(str, missing)), errors="coerce")
    return column[~(column.isin(sentinels.astype(precision)) & is_measured)]


def _as_called(cells: pd.DataFrame, how: Cleaning) -> pd.DataFrame:
    """The columns renamed, and then spelt as they are in the call."""
    for name in how.rename or {}:
        require_name(name, cells.columns, "column")
    cells = cells.rename(columns=how.rename or {})
    if cells.columns.has_duplicates:
        raise ValueError(f"rename={how.rename} gives two columns the same name.")
    header, named, renamed = list(cells), how.named, {}
    for name in named:
        if name not in header:
            alike = [column for column in header if folded(column) == folded(name)]
            if len(alike) != 1 or alike[0] in named:
                require_name(name, header, "column")
            renamed[alike[0]] = name
    # Someone who asks for "id" and "day" of ID, DAY, BILI expects "bili" as well.
    for case in (str.lower, str.upper):
        if renamed and all(n == case(str(n)) and n not in header for n in named):
            all_renamed = {column: case(str(column)) for column in header} | renamed
            if len(set(all_renamed.values())) == len(header):
                return cells.rename(columns=all_renamed)
    return cells.rename(columns=renamed)


def folded(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def _as_text(column: pd.Series, always: bool) -> pd.Series:
    """Trimmed text, unless the table itself holds the column as numbers or dates."""
    name = column.name
    if column.dtype == object and infer_dtype(column, skipna=False) == "string":
        return pd.Series(map(str.strip, column.values), column.index, object, name)
    if column.dtype.kind == "O":
        column = pd.Series(plain_column(column), column.index, name=name)
    if column.dtype.kind != "O" and not always:
        return column
    if column.dtype.kind != "O":
        column = column.convert_dtypes()  # 7, not 7.0
    text = [str(cell).strip() for cell in column.to_numpy(object, na_value="")]
    return pd.Series(text, column.index, object, name)


def _mostly(fits: Callable[[str], object], values: pd.Series) -> bool:
    """Whether half of the cells fit, by a sample that ignores the order of rows."""
    sample = values.to_numpy()
    if len(sample) > _SAMPLE_SIZE:
        by_hash = np.argsort(pd.util.hash_array(sample))
        sample = sample[by_hash[:: len(sample) // _SAMPLE_SIZE]]
    return 2 * sum(bool(fits(cell)) for cell in sample) >= len(sample)


def _codes(values: pd.Series) -> bool:
    """Whether whole numbers are padded with zeros, or too long for a float."""
    lines = "\n".join(values.values)
    has_code = re.search(r"(?m)^(0\d+|\d{16,})$", lines) is not None
    return has_code and not re.search("[.,]", lines)


def warn_of_numbers(values: pd.Series, remedy: str) -> None:
    """Say so if a column that stays text looks like numbers among other things."""
    known = values[~values.isin(_MISSING_VALUES)]
    distinct = pd.Series(known.unique()[:10_000], dtype=object)
    is_like = distinct.map(numbers.resembles_number).astype(bool)
    if 2 * is_like.sum() > len(distinct) and not _codes(distinct):
        odd = distinct[~distinct.map(numbers.is_number).astype(bool)]
        if len(odd) or distinct.str.contains("[.,]").any():
            warn(
                f"Column {values.name!r} is text, though it looks like numbers: it has "
                f"{listing(odd if len(odd) else distinct[:3], 30)}. {remedy}"
            )


def _visits(values: pd.Series) -> tuple[pd.Series, dict[str, str]] | None:
    """The times in labels such as "week 4", and their units."""
    labels = values.unique()
    if _mostly(numbers.is_number, pd.Series(labels)):
        return None
    if (found := times_in_labels(labels)) is None:
        return None
    times, attrs = found
    return values.map(dict(zip(labels, times, strict=True))), attrs


def _labels(values: pd.Series) -> pd.Series:
    """Integers where that loses nothing. As numbers, 007 and 7 would be one subject."""
    labels = values.unique()
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})([.,]0)?", label) for label in labels):
        return values.map({x: int(re.split("[.,]", x)[0]) for x in labels}).astype(int)
    return values


def _complete(parsed: pd.Series, values: pd.Series, kind: str) -> pd.Series:
    """The parsed times, provided that no cell was lost on the way."""
    if parsed.hasnans:
        raise _refusal([values[parsed.isna()]], kind, _DATE_REMEDY)
    return parsed


def _refusal(strays: Sequence[pd.Series], kind: str, remedy: str) -> ValueError:
    """The error for cells that do not fit their columns, with all their spellings."""
    first, spellings = strays[0], list(pd.concat(strays).unique())
    place, is_file = first.index[0], first.index.name == "line"
    message = (
        f"Column {first.name!r} has {first.iloc[0]!r} "
        + (f"on line {place}" if is_file else f"in row {place} (counted from 0)")
        + f", which is not {kind}."
    )
    if len(first) > 1:
        places = f"{'on line' if is_file else 'in row'}{'s' * (len(first) > 2)}"
        message += f" The same goes for what is {places} {listing(first.index[1:])}."
    limits = [cell for cell in spellings if numbers.side_of(cell)]
    if len(spellings) > 1 or len(strays) > 1:
        shown = [*limits, *[cell for cell in spellings if cell not in limits][:50]]
        message += (
            f" In {listing((each.name for each in strays), 20)}, the spellings are "
            f"{listing(shown + spellings[len(shown) :], len(shown))}."
        )
    if limits:
        message += (
            " To replace values beyond a limit and flag them, give detection_limit= "
            f"one of {listing(numbers.RULES)}."
        )
    skip = f"leave out its row with skip_lines=[{place}], " if is_file else ""
    return ValueError(
        f"{message} Mend the cell, count it as missing with "
        f"na_values={spellings[:8]}, {skip}or {remedy}."
    )


def _with_gaps(values: pd.Series, lines: pd.Index, exact: bool) -> pd.Series:
    """The column over all rows. With gaps, integers become floats unless ``exact``."""
    if len(values) < len(lines) and values.dtype.kind in ("bi" if exact else "b"):
        values = values.convert_dtypes() if exact else values.astype(float)
    return values.reindex(lines)
