"""Numbers as people print them, and how much rounding their digits allow."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

_DECIMAL = r"[+-]?(?:\d{1,800}(?:[.,]\d{0,800})?|[.,]\d{1,800})"
_NUMBER = re.compile(rf"({_DECIMAL})(?:[eEdD]([+-]?\d{{1,4}}))?\s?(%)?")
# Thousands are marked by something that cannot be the decimal mark: it is no point or comma, or
# it comes twice, or the other one follows.
_THOUSANDS = re.compile(
    r"[+-]?\d{1,3}(?:(['\u2019\xa0\u2009\u202f])|([.,])(?=\d{3}[.,]))\d{3}(?:(?:\1|\2)\d{3}){0,9}"
    r"(?:(?!\2)[.,]\d+)?"
)
_FRACTION = re.compile(r"([+-]?\d{1,1000}) ?/ ?(\d{1,1000})")
# The full-width forms of East Asian keyboards, and the minus sign of word processors.
_TO_ASCII = {0xFEE0 + code: code for code in range(33, 127)} | {0x2212: ord("-")}
_SINGLE_PRECISION_SLACK = 4 * float(np.finfo(np.float32).eps)


def number(text: str) -> float:
    """Return the value of ``0.5``, ``0,5``, ``5e-1``, ``50%`` or ``1/2``; NaN for anything else."""
    try:
        if text.isascii() and text.replace(".", "", 1).isdigit() and len(text) < 300:
            return float(text)
        if fraction := _FRACTION.fullmatch(text):
            return int(fraction[1]) / int(fraction[2])
        value = float(_plain(text) or "nan")
    except (ZeroDivisionError, OverflowError):
        return math.nan
    return value if math.isfinite(value) else math.nan


def numbers(texts: Sequence[str]) -> np.ndarray:
    """Return `number` of each text, quickly where all are decimals."""
    joined = "\n".join(texts)
    if "_" not in joined and (plain := as_plain_decimals(joined).split("\n")):
        try:
            values = np.array(plain, dtype=float)
            if len(values) == len(texts) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
    known = {text: number(text.strip()) for text in set(texts)}
    return np.fromiter(map(known.__getitem__, texts), float, len(texts))


def underflows(text: str) -> bool:
    """Whether a text that parses as 0 has other digits than zeros, as ``1e-400`` has."""
    return re.match(r"[+-]?[0.,]*[1-9]", text.strip().translate(_TO_ASCII)) is not None


def as_plain_decimals(text: str, separator: str = "") -> str:
    """Respell percentages and decimal commas, for a parser that knows neither."""
    text = text.replace("%", "e-2")
    return text if separator == "," else text.replace(",", ".")


def explained_by_rounding(miss: float, total: float, printed: Sequence[str]) -> bool:
    """Say whether rounding to the printed digits can make a sum near `total` miss by `miss`.

    Programs drop trailing zeros, so each number is taken to have as many decimals as the longest
    in its row, or as many significant digits, whichever is coarser. A fraction is exact.
    """
    decimals = [Decimal(plain) for text in printed if (plain := _plain(text))]
    nonzero = [value for value in decimals if value]
    if not nonzero:
        return False
    finest = min(int(value.as_tuple().exponent) for value in nonzero)
    digits = max(2, *(len(value.as_tuple().digits) for value in nonzero))
    if finest >= -1 and abs(miss) > 0.099 * total:  # 0.5 and 0.4 were typed, not rounded
        return False
    slack = sum(10.0 ** max(finest, value.adjusted() - digits + 1) for value in nonzero) / 2
    if miss < 0:  # a printed 0.00 may hide a little
        zeros = (int(value.as_tuple().exponent) for value in decimals if not value)
        slack += sum(10.0 ** min(finest, exponent) for exponent in zeros if exponent < 0) / 2
    if digits > 6 and all(map(_is_single_precision, nonzero)):
        slack += _SINGLE_PRECISION_SLACK * total
    return abs(miss) <= slack * (1 + 1e-6)


def _plain(text: str) -> str | None:
    if grouped := _THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1] or grouped[2], "")
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    exponent = int(parts[2] or 0) - (2 if parts[3] else 0)
    return f"{parts[1].replace(',', '.')}e{exponent}"


def _is_single_precision(value: Decimal) -> bool:
    """Whether this is a float32 as programs print it: in its shortest form, or in more digits."""
    single = np.float32(min(abs(float(value)), 1e38))
    last_digit = 10.0 ** int(value.as_tuple().exponent)
    return math.isclose(float(single), abs(value), rel_tol=1e-15, abs_tol=last_digit / 2)
