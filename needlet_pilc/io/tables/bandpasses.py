"""Bandpasses, from tables of frequency and transmission."""

import re
from dataclasses import replace

import numpy as np

from ...core.errors import Findings, InputError
from ...core.streams import Array
from ...ilc.passband import Passband
from ..units import GHZ_PER, stated_unit
from .curves import ACT_BAND, Curve, finite, other_columns, read_table
from .text import NumberTable

SURFACE_BRIGHTNESS, BRIGHTNESS_TEMPERATURE = "surface_brightness", "brightness_temperature"

# The surveys that publish transmissions to brightness temperature, and where their bands end.
_RADIOMETERS = {"LFI": 80, "WMAP": 105}


def read_bandpass(
    curve: Curve, nominal: float | None, findings: Findings, weighting: str | None = None
) -> Passband:
    """The unit is in the header, or else follows from `nominal`."""
    table = _upright(read_table(curve))
    if len(table.values) < 2:
        raise InputError(f"{curve}: a bandpass needs two columns, frequency and transmission")
    axis = frequency_axis(curve, table)
    column = _transmission_column(curve, table, axis, findings)
    frequency, transmission = _in_order(curve, finite(curve, table.values[[axis, column]]))
    if table.in_decibels(column):
        transmission = 10 ** (transmission / 10)
    if transmission.max() <= 0 or transmission.min() < -0.1 * transmission.max():
        raise InputError(
            f"{curve}: the transmission must be positive, and linear rather than in dB"
        )
    if np.trapezoid(transmission, frequency) <= 0:
        raise InputError(f"{curve}: the band has no width")
    if nominal is None and (hfi := re.match(r"BANDPASS_F?([1-8]\d\d)(?!\d)", table.preamble)):
        nominal = float(hfi[1])  # at which HFI quotes its MJy/sr
    centre = Passband.tabulated(None, frequency, transmission).nominal
    ghz_per = GHZ_PER[_frequency_unit(curve, table, axis, centre, nominal)]
    band = Passband.tabulated(nominal, frequency * ghz_per, transmission)
    weighting = weighting or _usual_weighting(curve, table, centre * ghz_per, findings)
    if weighting == BRIGHTNESS_TEMPERATURE:
        to_surface = band.transmission * (band.nominal / band.ghz) ** 2
        return Passband.sampled(band.nominal, band.ghz, to_surface)
    return band


def _upright(table: NumberTable) -> NumberTable:
    """The shape of a table of a few corners does not say which way it runs. Its numbers do."""

    def could_be_edges(values: Array) -> bool:
        return bool(0 < values.min() < values.max() < 3 * values.min())

    values = table.values
    if table.names or max(values.shape) > 4 or could_be_edges(values[0]):
        return table
    return replace(table, values=values.T) if could_be_edges(values[:, 0]) else table


def frequency_axis(curve: Curve, table: NumberTable) -> int:
    named = [
        index
        for index, name in enumerate(table.names)
        if re.match(r"freq|wave|lambda|nu(?![a-z])|[gmt]?hz", name.lower())
        or stated_unit(GHZ_PER, table.units[index])
    ]
    axis = named[0] if named else 0
    headings = table.headings(axis)
    length = r"wavel|lambda|(?<![a-z])(?:[mnu\u03bc]m|microns?)(?![a-z])"
    if re.search(length, " ".join(headings).lower()) and not stated_unit(GHZ_PER, *headings):
        raise InputError(f"{curve}: is against wavelength, where GHz or 1/cm is needed")
    counts = np.array_equal(table.values[0] - table.values[0, 0], range(table.values.shape[1]))
    if not named and counts and table.values[0, 0] in (0, 1) and _rises(table.values[1]):
        raise InputError(f"{curve}: the first column counts the rows; head the others")
    return axis


def _rises(values: Array) -> bool:
    return bool((np.diff(values) > 0).all())


def _transmission_column(curve: Curve, table: NumberTable, axis: int, findings: Findings) -> int:
    columns = other_columns(curve, table, axis)
    named = [
        i for i in columns if re.match(f"trans|resp|weight|{ACT_BAND}$", table.label(i).lower())
    ]
    first, *others = named or columns
    if any(table.values[index].max() > 0.5 * table.values[first].max() for index in others):
        findings.warn(
            "bandpass_column",
            f"{curve}: several columns could be the transmission, and column "
            f"{table.label(first)} is used; choose with `column`",
        )
    return first


def _in_order(curve: Curve, pairs: Array) -> Array:
    """A frequency that is listed twice is a step, whose two values must keep their sides."""
    pairs = pairs[:, pairs[0] != 0]
    if not pairs.size or pairs[0].min() < 0 or pairs[0].min() == pairs[0].max():
        raise InputError(f"{curve}: a bandpass needs several positive frequencies")
    pairs = pairs[:, ::-1] if pairs[0, 0] > pairs[0, -1] else pairs
    if (np.diff(pairs[0]) < 0).any() and np.unique(pairs[0]).size < pairs.shape[1]:
        raise InputError(f"{curve}: frequencies repeat out of order, as if it held several bands")
    return np.asarray(pairs[:, np.argsort(pairs[0], kind="stable")])


def _frequency_unit(
    curve: Curve, table: NumberTable, axis: int, centre: float, nominal: float | None
) -> str:
    """A stated unit comes first, then the channel's frequency, and last the column's name."""
    stated = stated_unit(GHZ_PER, *table.headings(axis), table.preamble)
    if nominal is not None:
        for unit in [stated] if stated else GHZ_PER:
            if 0.7 < centre * GHZ_PER[unit] / nominal < 1.4:
                return unit
        raise InputError(
            f"{curve}: the band is centred on {centre:.4g} {stated or 'GHz'}, "
            f"far from the channel's {nominal:g} GHz"
        )
    if stated:
        return stated
    # LFI calls its GHz wavenumbers. Real ones past 25 / cm could as well be those.
    if "wavenumber" in f"{table.label(axis)} {table.preamble}".lower() and centre < 25:
        return "1/cm"
    raise InputError(f"{curve}: does not say whether it is in GHz or 1/cm; give `frequency`")


def _usual_weighting(curve: Curve, table: NumberTable, centre: float, findings: Findings) -> str:
    if ACT_BAND in table.names or re.match(r"BANDPASS_0(?:30|44|70)(?!\d)", table.preamble):
        return BRIGHTNESS_TEMPERATURE
    titles = f"{curve.file_name} {table.preamble}".upper()
    for survey, highest in _RADIOMETERS.items():
        if re.search(f"(?<![A-Z]){survey}(?![A-Z])", titles) and centre < highest:
            findings.warn(
                "bandpass_weighting",
                f"{curve}: is taken to weight brightness temperature, as {survey}'s bandpasses "
                "do; give `weighting` to confirm or change that",
            )
            return BRIGHTNESS_TEMPERATURE
    return SURFACE_BRIGHTNESS
