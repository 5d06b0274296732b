"""Workbooks, Parquet, Stata, SAS and SPSS, as pandas reads them."""

import importlib.util
import io
import re
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fdxr._messages import listing, missing_extra, require_name
from fdxr.ragged._tables.cleaning.columns import Cleaning
from fdxr.ragged._tables.columns import as_pandas
from fdxr.ragged._tables.csv.cells import LINES_SEARCHED, tidy, under_header

WORKBOOK = "workbook"
# Each format's first bytes, and the package and extra that it needs.
_FORMATS = {
    WORKBOOK: (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "python-calamine", "excel"),
    "Parquet file": (rb"PAR1\x15", "pyarrow", "parquet"),
    "SPSS file": (rb"\$FL[23]@\(#\)", "pyreadstat", "spss"),
    "Stata file": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "", ""),
    "SAS file": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "", ""),
}
# SAS's formats of dates. Those in the group count seconds, and the others days.
_SAS_DATES = rb"(DATETIME|[EB]8601DT)|DATE|[DMY]{6}|[EB]8601DA"
# What pandas makes of a zero in a SAS transport file.
_TRANSPORT_ZERO = 16.0**-65


def format_of(content: bytes) -> str | None:
    """The format of a file by its first bytes, or None for text."""
    if re.match(rb"CDF[\x01\x02\x05]|\x89HDF", content):
        raise ValueError(
            "This is not a table but a netCDF file. Use fdxr.open_dataset."
        )
    kinds = (kind for kind, (start, *_) in _FORMATS.items() if re.match(start, content))
    return next(kinds, None)


def read_typed(
    content: bytes, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, Mapping[str, str | None]]:
    """The table of a format that has column names, and its descriptions of those."""
    table, labels = _by_pandas(kind, _READERS[kind], content, encoding)
    return as_pandas(table).reset_index(drop=True), labels


def read_sheet(
    content: bytes,
    how: Cleaning,
    sheet: str | int | None,
    skip_lines: Collection[int],
) -> pd.DataFrame:
    """The cells under the header, of the one sheet that has the wanted columns."""
    engine = "calamine" if importlib.util.find_spec("python_calamine") else None
    options = {"header": None, "dtype": object, "na_filter": False, "engine": engine}
    sheets = _by_pandas(WORKBOOK, pd.read_excel, io.BytesIO(content), None, **options)
    if sheet is not None:
        names = dict(enumerate(sheets)) | {name: name for name in sheets}
        require_name(sheet, names, "sheet")
        sheets = {names[sheet]: sheets[names[sheet]]}
    headers = {}
    for name, cells in sheets.items():
        cells = cells.set_axis(cells.index + 1).drop(skip_lines, errors="ignore")
        rows = cells[:LINES_SEARCHED].itertuples()
        if top := {line: list(map(tidy, row)) for line, *row in rows}:
            line = max(top, key=lambda n: (how.count_wanted(top[n]), any(top[n])))
            below = cells.loc[line + 1 :]
            headers[name] = how.count_wanted(top[line]), below, top[line]
    if not headers:
        raise ValueError("The workbook is empty.")
    most = max(count for count, _, _ in headers.values())
    best = [name for name, (count, _, _) in headers.items() if count == most]
    if len(best) > 1 and most:
        raise ValueError(
            f"The sheets {listing(best)} all have these columns. Choose with sheet=."
        )
    _, cells, header = headers[best[0]]
    return under_header(cells.mask(cells.map(tidy) == ""), header)


def _by_pandas(kind: str, read: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return read(*args, **options)
    except ImportError as error:
        _, package, extra = _FORMATS[kind]
        raise missing_extra(package, extra, f"Reading a {kind}") from error
    except Exception as error:  # Each library has errors of its own.
        raise ValueError(
            f"Cannot read this as a {kind}: {error}. If it is not cut short or "
            "damaged, read it with pandas and call fdxr.from_dataframe."
        ) from error


def _parquet(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict]:
    # Nullable, so that long integers beside a gap are not rounded.
    return pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable"), {}


def _stata(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        return reader.read(), reader.variable_labels()


def _spss(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict]:
    with tempfile.TemporaryDirectory() as folder:  # pandas takes only a path.
        (path := Path(folder, "table.sav")).write_bytes(content)
        table = pd.read_spss(path)
    described, table.attrs = table.attrs, {}
    return table, described.get("column_names_to_labels", {})


def _sas(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict]:
    file = io.BytesIO(content)
    if not content.startswith(b"HEADER"):
        return pd.read_sas(file, format="sas7bdat", encoding=encoding or "infer"), {}
    encoding = encoding or "latin-1"
    with pd.read_sas(file, format="xport", encoding=encoding, iterator=True) as reader:
        table, fields = reader.read().replace(_TRANSPORT_ZERO, 0.0), reader.fields
    labels = {}
    for name, field in zip(table, fields, strict=True):
        labels[name] = field["label"].decode(encoding)
        # pandas leaves these as numbers, counted from 1960.
        if form := re.match(_SAS_DATES, field["nform"]):
            unit = "s" if form[1] else "D"
            table[name] = pd.to_datetime(table[name], unit=unit, origin="1960-01-01")
    return table, labels


_READERS = {
    "Parquet file": _parquet,
    "SPSS file": _spss,
    "Stata file": _stata,
    "SAS file": _sas,
}
