"""Between the WCS cards of an image and its CAR grid."""

import re
import warnings
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_NSIDE
from ...sphere.pixelization import Car

Cards = dict[str, str | float]

_AXES = {
    "C": ("RA---CAR", "DEC--CAR"),
    "G": ("GLON-CAR", "GLAT-CAR"),
    "E": ("ELON-CAR", "ELAT-CAR"),
}
_KEYS = [f"{key}{axis}" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT") for axis in "12"]
_KEYS += [f"{key}{i}_{j}" for key in ("PC", "CD") for i in "12" for j in "12"]
_KEYS += ["CROTA2", "LONPOLE", "LATPOLE"]
_TEXTS = ("CTYPE", "CUNIT")
_MATRIX = re.compile(r"(PC|CD)0*([1-9])(?:_0*|0+)([1-9])")  # also as PC001002 and PC01_02
_DISTORTION = re.compile(r"[AB]_ORDER|C[PQ]DIS[12]|D2IM(?:DIS[12]|EXT)")
_MOST_ROUNDING, _LEAST_ROUNDING = 1e-4, 1e-7  # of a step, relative to it
_ON_THE_GRID = 0.02  # of a pixel


def has_wcs(cards: Mapping[str, Any]) -> bool:
    return "CTYPE1" in cards and "CTYPE2" in cards


def car_of(origin: str, given: Mapping[str, Any], rows: int, columns: int) -> tuple[Car, str]:
    """The grid of an image, and its frame."""
    kinds = tuple(str(given[f"CTYPE{axis}"]).strip().upper() for axis in "12")
    frame = next((frame for frame, axes in _AXES.items() if axes == kinds), None)
    if frame is None:
        raise InputError(
            f"{origin}: its axes are {' and '.join(kinds)}. An image must be in the CAR "
            "projection, with longitude as its first axis, such as RA---CAR and DEC--CAR"
        )
    if frame != "G":
        check_equinox(origin, given)
    try:
        cards = _plain_cards(origin, given)
        wcs = astropy_wcs(cards | {"CRVAL2": 0.0})
        scales = wcs.pixel_scale_matrix
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{origin}: its WCS is damaged ({' '.join(str(error).split())})") from None
    steps, longitude, reference = np.diag(scales), wcs.wcs.crval[0], wcs.wcs.crpix
    latitude = float(cards.get("CRVAL2", 0))
    tilted = np.abs(scales - np.diag(steps)).max() > 1e-9 * np.abs(steps).min()
    if tilted or abs(latitude) > 1e-9 or wcs.wcs.lonpole % 360 or wcs.wcs.latpole < 0:
        raise InputError(
            f"{origin}: its rows do not follow circles of latitude. That needs CRVAL2 = 0, which "
            f"is {latitude:g} here, and no rotation"
        )
    if (
        not np.isfinite([*steps, *reference, longitude]).all()
        or np.abs(steps).min() < 60 / MAX_NSIDE
    ):
        raise InputError(f"{origin}: its pixels of {np.abs(steps).min():g} degrees are too small")
    per_turn = _whole_count(360, steps[0], columns)
    if per_turn is None or columns > per_turn:
        raise InputError(
            f"{origin}: a whole number of pixels must fit in 360 degrees, and the map must go "
            f"round at most once; it has {columns} columns of {abs(steps[0]):.10g} degrees"
        )
    per_half_turn = _whole_count(180, steps[1], per_turn // 2) or 180 / abs(steps[1])
    flips = bool(steps[1] > 0), bool(steps[0] < 0)
    # In pixels from the reference one, so that the rounding of the steps does not add up.
    north = rows - reference[1] if flips[0] else reference[1] - 1
    first_row = per_half_turn / 2 - north
    if abs(first_row - (snapped := round(2 * first_row) / 2)) < _ON_THE_GRID:
        first_row = snapped
    if first_row < 0 or first_row + rows - 1 > per_half_turn + 1e-6:
        raise InputError(f"{origin}: some of its rows lie beyond a pole")
    west = columns - reference[0] if flips[1] else reference[0] - 1
    first_column = round(longitude * per_turn / 360 - west, 3) % per_turn
    place = float(per_half_turn), per_turn, float(first_row), round(float(first_column), 3)
    return Car(rows, columns, *place, flips, cards), frame


def check_equinox(origin: str, cards: Mapping[str, Any]) -> None:
    """Refuse coordinates other than those of J2000. RADECSYS and EPOCH are the older cards."""
    system = str(cards.get("RADESYS", cards.get("RADECSYS", ""))).strip().upper()
    equinox = str(cards.get("EQUINOX", cards.get("EPOCH", ""))).strip().upper()
    current = system in ("", "FK5", "J2000") and re.fullmatch(r"(?:J?2000\.?0*)?", equinox)
    if system != "ICRS" and not current:
        raise InputError(
            f"{origin}: its coordinates are {f'{system} {equinox}'.strip()}, and not those of the "
            "equinox 2000"
        )


def _plain_cards(origin: str, given: Mapping[str, Any]) -> Cards:
    """The cards that place the pixels, in their usual spelling and without PV cards."""
    renamed = {_MATRIX.sub(r"\1\2_\3", key): value for key, value in given.items()}
    for key, value in renamed.items():
        if _DISTORTION.fullmatch(key) or (re.fullmatch("(PC|CD)[12]_[3-9]", key) and float(value)):
            raise InputError(f"{origin}: its card {key} distorts the grid, which must be regular")
    cards: Cards = {
        key: str(renamed[key]) if key.startswith(_TEXTS) else float(renamed[key])
        for key in _KEYS
        if key in renamed
    }
    if float(given.get("CROTA1", 0)):  # some writers put the rotation on the first axis
        cards.setdefault("CROTA2", float(given["CROTA1"]))
    fiducial: Cards = {k: float(v) for k, v in given.items() if re.fullmatch(r"PV1_[0-4]", k)}
    if fiducial:
        cards = _shifted(origin, cards, fiducial)
    if system := given.get("RADESYS"):
        cards["RADESYS"] = str(system)
    return cards | ({"EQUINOX": 2000.0} if "EQUINOX" in given else {})


def _shifted(origin: str, cards: Cards, fiducial: Cards) -> Cards:
    """PV cards move the projection's own origin. Mostly that only slides the grid."""
    stated = astropy_wcs(cards | fiducial)
    steps = np.diag(stated.pixel_scale_matrix)
    offsets = np.array([[0, 0], [5, 0], [-5, 1], [0, -1]])  # degrees
    found = stated.wcs_pix2world(stated.wcs.crpix + offsets / steps, 1)
    if not np.abs((found - found[0] - offsets + 180) % 360 - 180).max() < 1e-7:
        raise InputError(
            f"{origin}: with its cards {', '.join(fiducial)}, its rows do not follow circles of "
            "latitude"
        )
    column, row = stated.wcs.crpix - [0, found[0, 1] / steps[1]]
    place = {"CRVAL1": found[0, 0], "CRVAL2": 0, "CRPIX1": column, "CRPIX2": row}
    place |= {"CDELT1": steps[0], "CDELT2": steps[1]}
    return {key: cards[key] for key in ("CTYPE1", "CTYPE2")} | {
        key: round(float(value), 12) for key, value in place.items()
    }


def _whole_count(degrees: float, step: float, likely: int) -> int | None:
    """The number of steps in so many degrees, if it is whole within the header's rounding."""
    digit = 10.0 ** int(Decimal(f"{abs(step):.12g}").as_tuple().exponent)
    slack = float(np.clip(digit / abs(step), _LEAST_ROUNDING, _MOST_ROUNDING))
    low, high = degrees / abs(step) * (1 + slack * np.array([-1, 1]))
    counts = range(int(np.ceil(low)), int(high) + 1)
    # Grids are made for FFTs, so of several counts the one with small factors is meant.
    return likely if likely in counts else min(counts, key=_large_factors, default=None)


def _large_factors(count: int) -> int:
    for prime in (2, 3, 5):
        while count % prime == 0:
            count //= prime
    return count


def astropy_wcs(cards: Mapping[str, Any]) -> Any:
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(dict(cards))
        wcs.wcs.set()
    return wcs


def wcs_cards(car: Car, frame: str | None) -> Cards:
    """The cards that it was read with, or else new ones that refer to its middle column."""
    if car.cards:
        return dict(car.cards)
    up, along = (1 if car.flips[0] else -1), (-1 if car.flips[1] else 1)
    middle = car.columns // 2
    equator = car.per_half_turn / 2 - car.first_row
    axes = _AXES[frame or "C"]
    return {
        "CTYPE1": axes[0],
        "CTYPE2": axes[1],
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRVAL1": (car.first_column + middle) * 360 / car.per_turn % 360,
        "CRVAL2": 0.0,
        "CRPIX1": float(car.columns - middle if car.flips[1] else middle + 1),
        "CRPIX2": car.rows - equator if car.flips[0] else equator + 1,
        "CDELT1": along * 360 / car.per_turn,
        "CDELT2": up * 180 / car.per_half_turn,
    }


def car_attributes(car: Car, frame: str | None) -> dict[str, Any]:
    """For an HDF5 dataset, whose pixels are in the order of the rings."""
    return {"PIXTYPE": "CAR", "NAXIS1": car.columns, "NAXIS2": car.rows} | wcs_cards(car, frame)


def car_in(origin: str, attributes: Mapping[str, Any]) -> Car | None:
    """The grid that `car_attributes` describe, if these are such."""
    if attributes.get("PIXTYPE") != "CAR":
        return None
    try:
        return car_of(origin, attributes, int(attributes["NAXIS2"]), int(attributes["NAXIS1"]))[0]
    except KeyError as error:
        raise InputError(f"{origin}: is CAR, and lacks the attribute {error}") from None
