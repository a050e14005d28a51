"""HDF5 maps that can grow, need a plugin, or lie in other files."""

import h5py
import numpy as np
import pytest
from layouts import assert_same, read

from needlet_pilc import InputError
from needlet_pilc.core.errors import Findings
from needlet_pilc.io.files import check_unchanged
from needlet_pilc.io.maps.opening import MapOpener, Stated

MAP = np.random.default_rng(0).normal(size=(2, 3072)).astype("f4")
KEYS = {"unit": "uK_CMB", "ordering": "RING"}


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("maxshape", [(2, None), (None, 3072), (None, None), (3, 9000), None])
def test_datasets_that_can_grow(tmp_path, libver, maxshape):
    with h5py.File(tmp_path / "m.h5", "w", libver=libver) as file:
        file.create_dataset("map", data=MAP, chunks=(1, 1024), maxshape=maxshape)
    assert_same(read(tmp_path / "m.h5", **KEYS), MAP)


def test_a_missing_plugin_is_named(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        options = {"chunks": MAP.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("map", MAP.shape, "f4", **options).id.write_direct_chunk(
            (0, 0), b"x" * 99
        )
    with pytest.raises(InputError, match=r"filter 32015.* HDF5_PLUGIN_PATH"):
        read(tmp_path / "m.h5", **KEYS)


def write_pointer(path, kind, target):
    with h5py.File(path, "w") as file:
        if kind == "link":
            file["map"] = h5py.ExternalLink(target.name, "map")
        elif kind == "raw":
            with h5py.File(target) as other:
                place = (str(target), other["map"].id.get_offset(), MAP.nbytes)
            file.create_dataset("map", MAP.shape, "f4", external=[place])
        else:
            layout = h5py.VirtualLayout(MAP.shape, "f4")
            layout[:] = h5py.VirtualSource(target.name, "map", MAP.shape)
            file.create_virtual_dataset("map", layout)
    return path


@pytest.mark.parametrize("kinds", ["link", "virtual", "raw", "virtual virtual", "link virtual"])
def test_a_change_in_another_file_is_noticed(tmp_path, kinds):
    path = data = tmp_path / "data.h5"
    with h5py.File(data, "w") as file:
        file["map"] = MAP
    for number, kind in enumerate(kinds.split()):
        path = write_pointer(tmp_path / f"{number}.h5", kind, path)
    opener = MapOpener(Findings())
    before = opener.stokes_map(path, "QU", Stated(**KEYS), None).identity()
    with h5py.File(data, "r+") as file:
        file["map"][...] = 2 * MAP
    assert_same(read(path, **KEYS), 2 * MAP)
    assert MapOpener(Findings()).stokes_map(path, "QU", Stated(**KEYS), None).identity() != before
    with pytest.raises(InputError, match=r"data\.h5: the file changed"):
        check_unchanged(opener.seen)
    data.unlink()
    with pytest.raises(InputError, match=r"(data|0)\.h5, which is absent"):
        read(path, **KEYS)


def test_a_virtual_source_that_lacks_its_dataset(tmp_path):
    h5py.File(tmp_path / "data.h5", "w").close()
    with pytest.raises(InputError, match="needs 'map' in"):
        read(write_pointer(tmp_path / "m.h5", "virtual", tmp_path / "data.h5"), **KEYS)
