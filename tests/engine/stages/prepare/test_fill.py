"""What a run says of the holes that `fill` makes."""

import healpy as hp
import numpy as np
import pytest
from car_skies import car_channels, geometry
from skies import channels_of, make_sky

import needlet_pilc
from needlet_pilc.core.progress import Progress

VECTORS = np.array(hp.pix2vec(32, np.arange(12288)))
PLACES = np.array([[20.0, 50], [100, 30], [250, 70], [40, -40]])
CODES = {"nothing_filled", "most_filled", "small_holes"}


class Notes(list, Progress):
    def note(self, text):
        self.append(text)


def discs(degrees):
    return (hp.ang2vec(*PLACES.T, lonlat=True) @ VECTORS > np.cos(np.radians(degrees))).any(axis=0)


def run(fill, fwhm=0, **keys):
    maps = np.where(VECTORS[2] > 0, make_sky().total[:3], np.nan)
    channels = channels_of(maps, fwhm=[fwhm] * 3)
    if keys.pop("nested", False):
        channels = [
            c | {"file": hp.reorder(c["file"], r2n=True), "ordering": "NESTED"} for c in channels
        ]
    notes = Notes()
    result = needlet_pilc.clean({"channel": channels, "fill": fill, **keys}, progress=notes)
    return notes, {warning.code for warning in result.warnings} & CODES


@pytest.mark.parametrize("keys", [{"domain": "pixel"}, {"domain": "harmonic", "nested": True}])
def test_the_sources_on_the_maps_and_their_share_of_the_sky_are_told(keys):
    (note,), codes = run({"file": PLACES, "radius": 300}, **keys)
    share = 100 * discs(5)[VECTORS[2] > 0].mean()
    assert f"3 of 4 sources lie on the maps, and their holes take {share:.3g} %" in note
    assert not codes


@pytest.mark.parametrize(
    ("fill", "fwhm", "code"),
    [
        ({"file": PLACES[3:], "radius": 300}, 0, "nothing_filled"),
        (1.0 * discs(8), 0, "most_filled"),
        ({"file": PLACES, "radius": 300}, 330, "small_holes"),
        (1.0 - discs(8), 600, "small_holes"),
        (1.0 - discs(8), 380, None),
    ],
)
def test_holes_that_are_none_most_or_too_small_get_a_warning(fill, fwhm, code):
    assert run(fill, fwhm, domain="pixel")[1] == {code} - {None}


def test_a_healpix_mask_without_a_frame_on_car_maps_gets_a_warning():
    keys = {"domain": "pixel", "channel": car_channels(geometry(degrees=2.0), noise=0.1)}
    for frame, warned in ((None, True), ("G", False)):
        result = needlet_pilc.clean(keys | {"mask": {"file": 1.0 - discs(20), "frame": frame}})
        assert ("map_frame" in [warning.code for warning in result.warnings]) == warned


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
def test_a_grid_that_misses_the_observed_sky_is_refused_by_that_name(domain):
    grid = {"resolution": 120, "latitudes": [-60, -20], "longitudes": [0, 40]}
    with pytest.raises(needlet_pilc.InputError, match=r"no pixel is present .* `grid`"):
        run(None, domain=domain, grid=grid)
