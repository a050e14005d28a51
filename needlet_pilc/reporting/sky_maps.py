"""The maps of a result at the points of a picture. None is ever held whole."""

from datetime import datetime
from functools import cached_property

import numpy as np

from ..core.errors import Findings, InputError, suggestion
from ..core.streams import Array
from ..core.workspace import Workspace
from ..engine.job.channels import open_channel
from ..engine.settings.description import Channel, RecordedBandpass
from ..engine.settings.run_file import validated
from ..engine.stages.prepare.unpacking import ring_ordered
from ..io import datasets
from ..io.maps.opening import MapOpener
from ..power.coverage import find_coverage
from ..power.master.weighting import Weighting
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.frames import frames_differ
from ..sphere.pixelization import Healpix
from ..sphere.resample import SkyMap
from ..sphere.transforms import synthesize
from .canvas import Survey
from .layer_sky import channel_count, stored_map
from .overview import Overview, texts_in
from .pictures import Picture

_ROWS = 280
_WIDE_NSIDE, _WIDE_LMAX = 256, 256  # of E and B on the whole sky
# The other keys name files that a picture of the map does not need.
_NOT_OF_THE_MAP = ("beam", "bandpass", "fit_file", "noise", "ivar")


class SkyMaps:
    """Those of one field, each as (components, points of `canvas`), with NaN where missing."""

    def __init__(self, overview: Overview, workspace: Workspace) -> None:
        self.overview, self.sky, self._workspace = overview, overview.sky, workspace
        self.canvas = Survey(self.sky.pixelization, overview.is_observed).canvas(_ROWS)

    @cached_property
    def cleaned(self) -> Array:
        return self.canvas.averaged(self.sky.on_sky(self.sky.stored(self.overview.fields)))

    def untapered(self, dataset: str = "map") -> Array:
        if dataset == "map" and not self.sky.is_tapered:
            return self.cleaned
        values = self.sky.untapered(self.overview.fields, dataset)
        return self.canvas.averaged(self.sky.on_sky(values))

    @cached_property
    def mask(self) -> Array | None:
        """One value for each point. Results of format 1 do not keep their mask."""
        stored = stored_map(self.sky, datasets.MASK)
        return None if stored is None else self.canvas.averaged(stored)[0]

    def mask_picture(self) -> Picture | None:
        if self.mask is None:
            return None
        values = np.where(self.canvas.seen, self.mask, np.nan)
        return self.canvas.picture("mask", "0 is hidden, 1 is kept", values, (0, 1), signed=False)

    def count_picture(self) -> Picture | None:
        if (stored := channel_count(self.sky, self.overview.field)) is None:
            return None
        counts = np.where(self.canvas.seen, stored.at(self.canvas.angles, None)[0], np.nan)
        most = max(len(layer.channels(self.overview.field)) for layer in self.overview.layers)
        title = f"channels that cleaned {self.overview.field}"
        return self.canvas.picture(title, "number of channels", counts, (0, most), signed=False)

    def e_and_b(self) -> tuple[Array, int]:
        """Scalar maps of E and B, and their band limit. A cut sky is apodized, and B purified."""
        own, sky, workspace = self.sky.pixelization, self.sky.untapered("EB"), self._workspace
        grid = own if self.canvas.view.centre else Healpix(min(own.nside, _WIDE_NSIDE))
        lmax = min(self.sky.lmax, max(_WIDE_LMAX, int(1 / self.canvas.spacing)))
        weight, layout = find_coverage([sky], None, None, workspace, own).weight, AlmLayout(lmax)
        weighting = Weighting(own, weight, "EB", layout, workspace)
        kept = np.sqrt([weighting.efficiency("EE"), weighting.efficiency("BB")])
        alm = FilteredAlm(layout, [(weighting.weighted_maps(sky, workspace), kept)])
        maps = workspace.storage.temporary("e-and-b", 2, grid.size, np.float32)
        synthesize(alm, layout, lmax, 0, grid.rings(), maps, workspace)
        values = self.canvas.averaged(SkyMap(maps, None, grid, np.nan))
        return np.where(np.isnan(self.untapered()), np.nan, values), lmax

    def channel(self, name: str) -> Array:
        """An input as its file has it now, in uK_CMB. Raises InputError if it cannot be shown."""
        field, described = self.overview.field, self.overview.result.run["channel"]
        names = [own for layer in self.overview.layers for own in layer.channels(field)]
        if name not in names:
            raise InputError(
                f"no channel is named '{name}'; {suggestion(name, [*dict.fromkeys(names)])}"
            )
        k, keys = next((k, c) for k, c in enumerate(described) if c["name"] == name)
        keys = {key: value for key, value in keys.items() if key not in _NOT_OF_THE_MAP}
        if any(
            text.startswith("<array") for text in texts_in([keys.get("file"), keys.get("splits")])
        ):
            raise InputError(f"channel '{name}' was an array in memory")
        if keys["external"]:
            raise InputError(f"channel '{name}' is an external template")
        if "file" in keys:
            keys.pop("splits", None)
        if (bandpass := datasets.channel_table(k, "bandpass")) in self.sky.file:
            keys["bandpass"] = RecordedBandpass(file=self.sky.file.array(bandpass))
        opener = MapOpener(Findings())
        channel = open_channel(name, validated(Channel, keys, None), [field], opener)
        opener.findings.raise_problems()
        self._check_unchanged(opener)
        if frames_differ(channel.grid(field)[1], self.sky.frame):
            raise InputError(f"channel '{name}' is in another frame than the result")
        halves = (ring_ordered(m, "input", self._workspace) for m in channel.maps[field].values())
        maps = [self.canvas.averaged(half.holding(half.values, np.nan)) for half in halves]
        return np.asarray(np.mean(maps, axis=0))

    def _check_unchanged(self, opener: MapOpener) -> None:
        # The result's time is in whole seconds.
        made = datetime.fromisoformat(self.sky.file.attributes("/")["created"]).timestamp() + 1
        for path in opener.seen:
            if path.stat().st_mtime > made:
                raise InputError(f"{path}: has changed since the run")
