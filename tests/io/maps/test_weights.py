"""`ivar` gives inverse variances, whatever the columns of its files hold."""

import healpy as hp
import numpy as np
import pytest
from layouts import gzipped

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.core.errors import Findings
from needlet_pilc.core.streams import InMemory
from needlet_pilc.engine.job.channels import Role, open_channel
from needlet_pilc.engine.settings.description import Channel
from needlet_pilc.engine.settings.run_file import validated
from needlet_pilc.io.maps.opening import MapOpener

RNG = np.random.default_rng(0)
SKY, CROSS = RNG.normal(size=(3, 192)), RNG.normal(size=192)
W = RNG.uniform(1, 9, (3, 192))  # of T, Q and U, in uK^-2
STOKES = dict(zip(["I_STOKES", "Q_STOKES", "U_STOKES"], SKY, strict=True))
PAIRS = ["II", "IQ", "IU", "QQ", "QU", "UU"]


def six(diagonal, name="{}"):
    values = [diagonal[0], CROSS, CROSS, diagonal[1], CROSS, diagonal[2]]
    return dict(zip(map(name.format, PAIRS), values, strict=True))


def write(path, columns, unit=""):
    units = ["uK_CMB" if "STOKES" in name else unit for name in columns]
    hp.write_map(
        path, [*columns.values()], column_names=[*columns], column_units=units, dtype=float
    )
    return path


def weights(*ivar, stokes="QU", sky=SKY):
    findings = Findings()
    maps = {"splits": [sky] * len(ivar)} if len(ivar) > 1 else {"file": sky}
    spec = validated(Channel, maps | {"ivar": [*ivar], "unit": "uK_CMB"}, None)
    channel = open_channel("c", spec, [stokes], MapOpener(findings))
    findings.raise_problems()
    found = []
    for stored in (m for slot, m in channel.maps[stokes].items() if slot.role is Role.IVAR):
        found.append(np.empty((stored.components, 192), "f4"))
        if stored.sequential:
            stored.unpack([InMemory(row) for row in found[-1]])
        else:
            stored.fill(0, found[-1])
    return np.vstack(found)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("name", "columns", "unit", "rows"),
    [
        ("a", STOKES | {"HITS": W[0]}, "", [0, 0]),
        ("a", STOKES | {"N_OBS": W[0]}, "counts", [0, 0]),
        ("a", STOKES | {"HITS": 1 + 0 * CROSS} | six(1e-12 / W, "{}_COV"), "(K_CMB)^2", [0, 1, 2]),
        ("a", six(W), "", [0, 1, 2]),
        ("a", six(1e-6 / W), "mK^2", [0, 1, 2]),
        ("a_wcov", six(1 / W), "", [0, 1, 2]),
        ("a", {"U": 1e12 * W[2], "Q": 1e12 * W[1], "T": 1e12 * W[0]}, "1/K^2", [0, 1, 2]),
        ("a", {"IVAR_P": W[1], "IVAR_T": W[0]}, "uK-2", [0, 1]),
        ("a", {"T": 1 / W[0]}, "uK2", [0, 0]),
        ("a_inv_var", {"T": W[0]}, "", [0, 0]),
        ("a_variance", {"T": 1 / W[0]}, "", [0, 0]),
        ("a", STOKES | {"RMS": 1e-3 / np.sqrt(W[0])}, "mK", [0, 0]),
    ],
)
def test_columns_are_chosen_by_name_and_unit(tmp_path, packed, name, columns, unit, rows):
    path = write(tmp_path / f"{name}.fits", columns, unit)
    path = gzipped(path) if packed else path
    found = np.vstack([weights(path, stokes="T"), weights(path)])
    np.testing.assert_allclose(found, W[rows], rtol=1e-5)


def test_splits_get_comparable_weights_or_are_refused(tmp_path):
    variance = np.where(np.arange(192) == 7, 0, 1e-12 / W[0])
    one = write(tmp_path / "a.fits", {"II_COV": variance}, "K^2")
    other = write(tmp_path / "b.fits", {"IVAR": W[1]}, "uK^-2")
    np.testing.assert_allclose(weights(one, other), [W[0] * (variance > 0), W[1]], rtol=1e-5)
    with pytest.raises(InputError, match=r"cannot be compared: .*c.fits has hits"):
        weights(one, write(tmp_path / "c.fits", {"HITS": W[0]}))


@pytest.mark.parametrize(
    ("columns", "unit", "words"),
    [
        ({"A": W[0], "B": W[1]}, "", "column = "),
        ({"HITS_1": W[0], "HITS_2": W[1]}, "", "column = "),
        (STOKES, "", "as a sky is"),
        ({"IVAR": W[0]}, "uK^2", "named as inverse variance"),
        ({"IVAR": W[0] * np.where(np.arange(192) == 9, -1, 1)}, "", "IVAR has negative"),
    ],
)
def test_doubtful_weights_are_refused_by_file_name(tmp_path, columns, unit, words):
    with pytest.raises(InputError, match=f"w.fits.*{words}"):
        weights(write(tmp_path / "w.fits", columns, unit))


def test_a_sky_without_a_unit_is_not_its_own_weight(tmp_path):
    path = write(tmp_path / "a.fits", {"T": W[0]})
    with pytest.raises(InputError, match="no weights beside the sky"):
        weights(path, stokes="T", sky=path)


def test_a_run_weighs_its_splits_by_the_chosen_columns_and_is_applied_again(clean, tmp_path):
    splits, own = RNG.normal(size=(2, 3, 192)), RNG.uniform(1, 9, (2, 2, 192))
    paths = [
        write(tmp_path / f"{k}.fits", dict(zip([*STOKES, "A", "B"], [*s, *w], strict=True)))
        for k, (s, w) in enumerate(zip(splits, own, strict=True))
    ]
    ivar = [{"file": path, "column": ["A", "B"], "extension": 1} for path in paths]
    channels = [{"splits": paths, "ivar": ivar, "name": name} for name in "ab"]
    result = clean(channels, domain="pixel", pixel_window=False)
    expected = (splits[:, 1:] * own).sum(axis=0) / own.sum(axis=0)
    np.testing.assert_allclose(result.map, expected, atol=1e-4)
    again = needlet_pilc.apply(result, {"channel": result.run["channel"]})
    np.testing.assert_allclose(again.map, expected, atol=1e-4)
