"""Numbers as people type them: decimal commas, thousands, and degrees with minutes and seconds."""

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array

PLAIN = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
# East Asian keyboards type ASCII's characters at twice the width.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}

_PART = r"[0-9]+(?:[.,][0-9]+)?"
_SEXAGESIMAL = (
    rf"^(?P<before>[NSEW])?[\s/]*(?P<sign>[-+−–])?(?P<degrees>{_PART})"
    rf"(?:(?:\s*[°º˚d:/]\s*|[\s-]+)(?P<minutes>{_PART})"
    rf"(?:(?:\s*['\u2032\u2019\u00b4m:/]\s*|[\s-]+)(?P<seconds>{_PART}))?)?"
    r"[\s°º˚'\u2032\u2019\u00b4\"\u2033\u201d/]*(?P<after>[NSEWnew])?$"
)


def all_match(text: pd.Series, pattern: str) -> Array:
    """Which cells match, or are missing."""
    return text.str.fullmatch(pattern).fillna(True).to_numpy(bool)


def floats(text: pd.Series) -> Array:
    return text.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan, copy=True)


def tidied(text: pd.Series) -> pd.Series:
    """With ASCII digits and signs, and without the spaces that group thousands."""
    if text.str.contains("[\uff01-\uff5e]").any():
        text = text.str.translate(_FULL_WIDTH).astype(text.dtype)
    text = text.str.replace("[−–]", "-", regex=True).str.replace("^['+]|°$", "", regex=True)
    grouped = all_match(text, _GROUPED.format(_SPACES) + r"(?:[.,]\d*)?")
    return text.mask(grouped, text.str.replace(_SPACES, "", regex=True))


def with_point(text: pd.Series, mark: str) -> pd.Series:
    """Numbers whose decimal mark is `mark`, with a point in its place and no thousands."""
    other = "," if mark == "." else "."
    grouped = all_match(text, _GROUPED.format(f"[{other}]") + rf"(?:[{mark}]\d*)?")
    return text.mask(grouped, text.str.replace(other, "")).str.replace(mark, ".")


def decimal_mark(text: pd.Series) -> str | None:
    """The decimal mark, if some cell proves it and none contradicts it."""
    proven = set()
    for mark, other in (",.", ".,"):
        number = text.str.fullmatch(rf"-?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?")
        if (number & ~text.str.fullmatch(_GROUPED.format(f"[{mark}]"))).any():
            proven.add(mark)
        if text.str.fullmatch(rf"-?\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}").any():
            proven.add(mark)
    return proven.pop() if len(proven) == 1 else None


def sexagesimal(text: pd.Series) -> tuple[Array, Array]:
    """Degrees from the likes of `47°36'10.8"N`, `W121 24.72` or `47.6 S`; and each one's letter.

    NaN for any other text, for minutes or seconds past 60, and for a sign beside a letter.
    """
    parts = text.astype(object).fillna("").astype(str).astype(object).str.extract(_SEXAGESIMAL)
    degrees, minutes, seconds = (
        np.array([float(str(cell).replace(",", ".")) for cell in parts[name].fillna("nan")])
        for name in ("degrees", "minutes", "seconds")
    )
    before, after, sign = (
        parts[name].fillna("").to_numpy(str) for name in ("before", "after", "sign")
    )
    letter, minus = np.strings.upper(before + after), (sign != "") & (sign != "+")
    valid = ~(minutes >= 60) & ~(seconds > 60) & (np.strings.str_len(letter) + minus <= 1)
    # Only the last part may have decimals.
    valid &= ~((degrees % 1 > 0) & (minutes >= 0)) & ~((minutes % 1 > 0) & (seconds >= 0))
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    negative = minus | (letter == "S") | (letter == "W")
    return np.where(valid, np.where(negative, -size, size), np.nan), letter
