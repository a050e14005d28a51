"""Map files in the layouts of public releases, written with astropy, h5py and healpy alone."""

import gzip

import h5py
import healpy as hp
import numpy as np
from astropy.io import fits
from skies import make_sky

from needlet_pilc.core.errors import Findings
from needlet_pilc.core.streams import InMemory
from needlet_pilc.engine.job.channels import open_channel
from needlet_pilc.engine.settings.description import Channel
from needlet_pilc.engine.settings.run_file import validated
from needlet_pilc.io.maps.opening import MapOpener
from needlet_pilc.io.tables import bandpasses
from needlet_pilc.io.tables import beams as beam_tables
from needlet_pilc.io.tables.curves import Curve

STOKES = ("I_STOKES", "Q_STOKES", "U_STOKES")
_CODES = {"f4": "E", "f8": "D", "i8": "K", "i4": "J", "i2": "I", "u1": "B", "b1": "L"}


def small_sky(nside=16):
    """T, Q and U of one channel, in uK_CMB."""
    return make_sky(nside).total[2].astype(np.float32)


def nested(maps):
    return np.asarray(maps)[..., hp.nest2ring(hp.get_nside(maps), np.arange(np.shape(maps)[-1]))]


def table(columns, unit="uK_CMB", repeat=1, **cards):
    """An extension of named columns. A card that is None is left out."""
    units = unit if isinstance(unit, list) else [unit] * len(columns)
    made = [
        fits.Column(name, f"{repeat}{_CODES[v.dtype.str[1:]]}", own, array=v.reshape(-1, repeat))
        for (name, v), own in zip(columns.items(), units, strict=True)
    ]
    extension = fits.BinTableHDU.from_columns(made)
    nside = round((next(iter(columns.values())).size / 12) ** 0.5)
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside} | cards
    extension.header.update({key: value for key, value in cards.items() if value is not None})
    return extension


def write_fits(path, *extensions):
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(path, overwrite=True)
    return path


def write_stokes(path, maps, **options):
    columns = dict(zip(STOKES[-len(maps) :], np.asarray(maps), strict=True))
    return write_fits(path, table(columns, **options))


def write_listed(path, maps, pixels, **cards):
    columns = {"PIXEL": pixels} | dict(zip(STOKES[-len(maps) :], maps[:, pixels], strict=True))
    cards = {"NSIDE": hp.get_nside(maps), "INDXSCHM": "EXPLICIT"} | cards
    return write_fits(path, table(columns, **cards))


def write_toast(path, maps, attributes=None, userblock_size=None, **storage):
    with h5py.File(path, "w", userblock_size=userblock_size) as file:
        labels = {"ORDERING": "RING", "NSIDE": hp.npix2nside(max(maps.shape)), "UNITS": "uK_CMB"}
        file.create_dataset("map", data=maps, **storage).attrs.update(labels | (attributes or {}))
    return path


def gzipped(path):
    """In place, so that the name does not give it away."""
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    return path


def read(file, stokes="QU", warnings=None, **keys):
    """What a run makes of a channel: uK_CMB, COSMO, RING, and NaN where missing."""
    findings = Findings()
    spec = validated(Channel, {"file": file, **keys}, None)
    channel = open_channel("c", spec, [stokes], MapOpener(findings))
    findings.raise_problems()
    if warnings is None:
        assert not findings.warnings
    else:
        warnings += findings.warnings
    stored = next(iter(channel.maps[stokes].values()))
    if stored.sequential:
        values = np.zeros((stored.components, stored.length), np.float32)
        stored.unpack([InMemory(row) for row in values])
    else:
        cuts = [0, 5, stored.length // 3 + 1, stored.length]  # not on the boundaries of rows
        values = np.hstack([stored.read(*cuts[i : i + 2]) for i in range(3)])
    return (
        values[:, hp.ring2nest(stored.nside, np.arange(stored.length))] if stored.nested else values
    )


def assert_same(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=rtol)


def text_table(path, head, row, *columns, encoding="utf-8"):
    lines = [row.format(*values) for values in zip(*columns, strict=True)]
    path.write_text(head + "\n".join(lines) + "\n", encoding)
    return path


def fits_table(unit=None, **columns):
    return fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", unit, array=values) for name, values in columns.items()]
    )


def read_beam(file, *where, findings=None):
    return beam_tables.read_beam(Curve(file, *where), findings or Findings())


def read_bandpass(file, nominal, *where, findings=None, weighting=None):
    return bandpasses.read_bandpass(Curve(file, *where), nominal, findings or Findings(), weighting)


def write_act_passbands(path, **bands):
    """Flat in surface brightness between each band's edges, with noise beyond its bounds."""
    ghz = np.linspace(60, 300, 481)
    with h5py.File(path, "w") as file:
        for name, (low, high) in bands.items():
            beyond = (ghz <= low - 5) | (ghz >= high + 5)
            band = ((ghz > low) & (ghz < high)) * (ghz / high) ** 2 + 0.05 * beyond
            file[f"{name}/frequencies"], file[f"{name}/mean_band"] = ghz, band
            file[f"{name}/lower_systematic"] = 0.9 * band**2
            file[f"{name}/integration_bounds"] = [low - 5.0, high + 5.0]
    return path
