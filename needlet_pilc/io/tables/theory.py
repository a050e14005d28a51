"""The BB of a table of CMB spectra, as CAMB, CLASS or a user has written it."""

import re

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ...ilc.passband import T_CMB
from .curves import Curve, at_every_multipole, multipole_axis, other_columns, read_table
from .text import NumberTable

_FACTOR = r"(?:l|ell) ?\*? ?\( ?\\?(?:l|ell) ?\+ ?1 ?\)"
#: Each form and each unit, with what says so in a heading or a comment.
FORMS = {
    "D_l": rf"(?<![a-z])d_?\{{?\\?(?:l|ell)s?(?![a-z])|{_FACTOR}",
    "C_l": r"(?<![a-z])c_?\{?\\?(?:l|ell)s?(?![a-z])",
}
UNITS = {
    "uK^2": r"(?<![a-z])(?:u|\u03bc|\\?mu|micro) ?k",
    "K^2": r"(?<![a-z\u03bc])(?<![uom\u03bc] )k(?:_?cmb)?\]? ?(?:\^|\*\*)?2",
    "dimensionless": r"dimensionless",
}
_TO_MICROKELVIN = {"uK^2": 1.0, "K^2": 1e12, "dimensionless": (1e6 * T_CMB) ** 2}
_CAMB_NAMES = ["L", "TT", "EE", "BB", "TE"]
_NAME = r"(?:l|ell|[tebp]{2})"


def read_bb(curve: Curve, form: str | None, unit: str | None) -> Array:
    """C_l in uK^2 from l = 0. A `form` or a `unit` that is not given must be stated in the file."""
    table = _named(read_table(curve))
    columns = other_columns(curve, table, multipole_axis(table))
    if len(columns) > 1:
        names = [re.sub(r"^[cd]_?(?:l|ell)|\W|_", "", table.label(k).lower()) for k in columns]
        columns = [k for k, name in zip(columns, names, strict=True) if re.match("bb", name)]
    if len(columns) != 1 or re.search(r"(?i)(?:\b|[l_])(?:tt|ee|te)\b", table.label(columns[0])):
        raise InputError(
            f"{curve}: does not say which column is BB; give its `column`, counted from 0"
        )
    own = " ".join(table.headings(columns[0]))
    # CAMB states neither, and always writes these names.
    usual = ("D_l", "uK^2") if table.names[:5] == _CAMB_NAMES else (None, None)
    form = form or _stated(FORMS, own, table.preamble) or usual[0]
    unit = unit or _stated(UNITS, own, table.preamble) or usual[1]
    lacking = [
        f"its `{key}`, {' or '.join(choices)}"
        for key, value, choices in (("form", form, FORMS), ("unit", unit, UNITS))
        if not value
    ]
    if not (form and unit):
        raise InputError(f"{curve}: does not say what it holds; give {', and '.join(lacking)}")
    values = at_every_multipole(curve, table, columns)[0] * _TO_MICROKELVIN[unit]
    ell = np.maximum(np.arange(values.size), 1)
    return np.asarray(values * (2 * np.pi / (ell * (ell + 1)) if form == "D_l" else 1) * (ell >= 2))


def _named(table: NumberTable) -> NumberTable:
    """With the names that CLASS numbers, or that start a longer comment."""
    width = len(table.values)
    numbered = re.findall(r"(?<![\w.])(\d+):(\w+)", table.preamble)[-width:]
    listed = re.search(
        rf"(?im)^\W*({_NAME}(?:[ \t,]+{_NAME}){{{width - 1}}})\s*[;:(]", table.preamble
    )
    if [int(place) for place, _ in numbered] == [*range(1, width + 1)]:
        names = [name for _, name in numbered]
    elif listed:
        names = re.split(r"[\s,]+", listed[1])
    else:
        return table
    return NumberTable(table.values, names, [""] * width, table.preamble)


def _stated(choices: dict[str, str], *texts: str) -> str | None:
    """The choice that is named by the first text to name any, unless it names several."""
    for text in map(str.lower, texts):
        if found := [choice for choice, words in choices.items() if re.search(words, text)]:
            spelt_out = found[0] == "D_l" and re.search(_FACTOR, text)  # as l(l+1) C_l
            return found[0] if spelt_out or len(found) == 1 else None
    return None
