"""Says what was understood of a beam, a bandpass, or a file of many such tables."""

from pathlib import Path

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array
from ..ilc.passband import Passband
from ..io.file_names import name_hints
from ..io.files import file_format
from ..io.tables.bandpasses import read_bandpass
from ..io.tables.beams import read_beam
from ..io.tables.curves import Curve, list_tables, read_table
from ..io.tables.text import NumberTable
from ..io.units import Unit

Facts = list[tuple[str, str]]


def is_table(path: Path) -> bool:
    """Whether a FITS or .npy file holds tables of numbers."""
    try:
        return bool(list_tables(path) if file_format(path) == "fits" else read_table(Curve(path)))
    except InputError:
        return False


def curve_facts(curve: Curve, frequency: float | None, *refusals: str) -> Facts:
    """`refusals` say why the file is not something else."""
    assert isinstance(curve.file, Path)
    whole = curve.extension is None and file_format(curve.file) == "fits"
    if whole and len(tables := list_tables(curve.file)) > 1:
        kind = f"{len(tables)} tables; `beam` and `bandpass` choose one with `extension`"
        return [("kind", kind), *(("table", f"{n}: {_contents(t)}") for n, t in tables.items())]
    table, remarks = read_table(curve), Findings()
    try:
        facts = beam_facts(read_beam(curve, remarks))
    except InputError as not_a_beam:
        refusals += tuple(f"as a beam: {problem}" for problem in not_a_beam.problems)
        remarks, name = (
            Findings(),
            "" if table.preamble.startswith("BANDPASS_") else curve.file_name,
        )
        try:
            facts = _bandpass_facts(
                read_bandpass(curve, frequency or name_hints(name).ghz, remarks)
            )
        except InputError as not_a_band:
            raise InputError(*refusals, f"as a bandpass: {not_a_band}") from None
    return facts + [("warning", remark) for remark in remarks.warnings]


def _contents(table: NumberTable) -> str:
    names = ", ".join(table.names[:3]) + ", ..." * (len(table.names) > 3)
    return f"{table.values.shape[1]} rows of {names}" if names else "no numbers"


def _bandpass_facts(band: Passband) -> Facts:
    passed = band.ghz[band.transmission >= band.transmission.max() / 2]
    return [
        ("kind", "bandpass"),
        ("range", f"{band.ghz[0]:.4g} to {band.ghz[-1]:.4g} GHz"),
        ("centre", f"{band.shares @ band.ghz:.5g} GHz, weighted by surface brightness"),
        ("half power", f"{passed[0]:.4g} to {passed[-1]:.4g} GHz"),
        ("1 uK_RJ", f"{band.cmb_per_rj:.5g} uK_CMB"),
        (
            "1 MJy/sr",
            f"{Unit('flux', 1e6).to_microkelvin(band):.5g} uK_CMB at {band.nominal:g} GHz",
        ),
    ]


def beam_facts(beam: Array) -> Facts:
    facts = [("kind", "beam"), ("multipoles", f"0 to {beam.shape[1] - 1}")]
    shared = (beam == beam[0]).all()
    for name, function in zip(["T, E, B"] if shared else "TEB", beam, strict=False):
        usable = 1 + int(np.cumprod(function[2:] > 0).sum())
        # The Gaussian that falls as far by half power, or by the table's end.
        ell = 1 + int(np.cumprod(function[2 : usable + 1] > function[2] / 2).sum())
        fall = max(np.log(function[2] / function[ell]), 0) / max(ell * (ell + 1) - 6, 1)
        fwhm = 60 * np.degrees(np.sqrt(16 * np.log(2) * fall))
        text = f"{function[2]:.4f} at l = 2, FWHM about {fwhm:.3g} arcmin, usable to l = {usable}"
        facts.append((name, text))
    return facts
