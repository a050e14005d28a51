"""Bandpowers as a SACC file, which the field's likelihoods read."""

import os
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array
from ..io.files import check_output, file_format, replacing, user_path, writing


def check_sacc_output(path: Path, inputs: Sequence[Path] = ()) -> Any:
    """The library, if it is there and the file may be written. Call it before any long work."""
    try:
        library = import_module("sacc")
    except ImportError:
        raise InputError(
            'SACC files need the `sacc` library: pip install "needlet-pilc[sacc]"'
        ) from None
    check_output(path, inputs)
    if path.is_file() and path.stat().st_size:
        with writing(path), path.open("rb") as file:
            if file_format(path) != "fits" or b"SACC" not in file.read(1 << 14):
                raise InputError(f"{path}: exists and is no SACC file; choose another output")
    return library


def write_sacc(
    path: str | os.PathLike[str],
    ell: Array,
    values: Mapping[str, Array],
    windows: Mapping[str, Array],
    covariance: Array,
    *,
    units: Sequence[str] = ("uK_CMB",),
    metadata: Mapping[str, str | float] | None = None,
) -> Path:
    """Write spectra such as "BB", each with windows of (bins, l from 0) that act on its C_l.

    The covariance is in the order of `values`. There is a unit for each map: one, or two for
    cross-spectra. The beam has been removed, so the tracers' is 1.
    """
    target = user_path(path)
    library = check_sacc_output(target)
    data, multipoles = library.Sacc(), np.arange(max(own.shape[1] for own in windows.values()))
    maps = ["map"] if len(units) == 1 else ["first", "second"]

    def tracer(number: int, field: str) -> str:
        name = f"{maps[number]}_{'T' if field == 'T' else 'P'}"
        if name not in data.tracers:
            spin, kind = (0, "temperature") if field == "T" else (2, "polarization")
            beam = {"ell": multipoles, "beam": np.ones(multipoles.size)}
            quantity = f"cmb_{kind}" if units[number] == "uK_CMB" else "generic"
            data.add_tracer("Map", name, spin, quantity=quantity, map_unit=units[number], **beam)
        return name

    for name, own in values.items():
        window = library.BandpowerWindow(np.arange(windows[name].shape[1]), windows[name].T)
        kind = "cl_" + name.lower().replace("t", "0")
        data.add_ell_cl(kind, tracer(0, name[0]), tracer(-1, name[1]), ell, own, window)
    data.add_covariance(covariance)
    data.metadata.update(metadata or {})
    with replacing([target]) as (draft,), writing(target):
        data.save_fits(str(draft), overwrite=True)
    return target
