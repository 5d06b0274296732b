"""The rows of a regular file, parsed by pandas at its own speed.

pandas reports no line numbers, fills short rows in silence, and reads ``007`` as 7. So
it is given only files with one full row on each line, and a column that its numbers
may not do justice to is read again as text.
"""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdxr.ragged._tables.cleaning.columns import MISSING_TEXT

# From here on, whole numbers may be dates (20200131) or codes.
_LONG_NUMBER = 10**7
# Before 3.1, pandas rounds the last digit correctly only when asked.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_regular(
    body: str, sep: str, verbatim: Sequence[bool], decimal: str | None
) -> pd.DataFrame | None:
    """Columns of numbers or of trimmed text, or None if the lines are not regular.

    ``verbatim`` says for each column whether its spelling matters, as a label's does.
    """
    body = f"\n{body.rstrip(chr(10))}\n"
    shape = (body.count("\n") - 1, len(verbatim))
    if sep == " " or not sep.isascii() or not _is_regular(body, sep, shape):
        return None
    content = body[1:].encode()
    try:
        cells = _parse(content, sep, na_values=MISSING_TEXT)
    except (ValueError, OverflowError):
        return None
    if cells.shape != shape:
        return None

    padded = _has_padded_integers(body, sep)
    point_may_group = decimal == "," or sep == ";" or (sep != "," and "," in body)
    doubtful = [
        position
        for position, column in cells.items()
        if _needs_text(column, padded, point_may_group or verbatim[position])
    ]
    if doubtful:
        text = _parse(content, sep, usecols=doubtful, dtype=object, na_filter=False)
        for position, column in text.items():
            if sep in "".join(column.values):  # It may make up for a short row's.
                return None
            cells[position] = pd.Series(map(str.strip, column.values), dtype=object)
    return cells


def _is_regular(body: str, sep: str, shape: tuple[int, int]) -> bool:
    """Whether rows are as wide as they should be, not empty, and plainly quoted."""
    separators = sep * (shape[1] - 1)
    if body.count(sep) != shape[0] * len(separators) or f"\n{separators}\n" in body:
        return False
    if '"' not in body:
        return True
    opening = body.count(f'{sep}"') + body.count('\n"')
    closing = body.count(f'"{sep}') + body.count('"\n')
    return body.count('"') == 2 * opening == 2 * closing


def _parse(content: bytes, sep: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(content),
        sep=sep,
        header=None,
        skip_blank_lines=False,
        keep_default_na=False,
        low_memory=False,
        **_EXACT,
        **options,
    )


def _has_padded_integers(body: str, sep: str) -> bool:
    """Whether any field is a whole number with more than its digits, as 007 or +7."""
    field = rf'[\s"]*(?:\+\d|-0|0\d)\d*[\s"]*[{re.escape(sep)}\n]'
    return any(re.search(re.escape(start) + field, body) for start in (sep, "\n"))


def _needs_text(column: pd.Series, padded: bool, spelling_matters: bool) -> bool:
    """Whether the cells may say more than the numbers that pandas made of them."""
    kind = column.dtype.kind
    if kind not in "if" or (kind == "f" and spelling_matters):
        return True
    known = column.dropna().to_numpy(float)
    is_whole = np.array_equal(known, np.floor(known))
    return is_whole and (padded or np.abs(known).max(initial=0) >= _LONG_NUMBER)
