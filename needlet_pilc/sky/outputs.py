"""A simulated sky as users get it: a folder with run files, or a run whose maps are arrays."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.errors import InputError, suggestion
from ..core.streams import Array
from ..core.version import __version__
from ..engine.settings.resources import Resources
from ..io.files import check_folder, check_output
from .description import Simulation
from .observing import Observer

#: The kinds of map that a channel has beside its components: itself, and its two halves.
TOTAL, SPLITS = "", ("split_a", "split_b")


def map_kinds(spec: Simulation) -> list[str]:
    return [TOTAL, *spec.components, *(SPLITS if spec.splits else ())]


def run_keys(observer: Observer) -> dict[str, Any]:
    """All but the output, the mask and the channels."""
    keys = {"method": "pilc", "domain": "needlet", "adaptive": True}
    return keys | {"fwhm": observer.result_fwhm, "lmax": observer.sky.band_limit, "gain_error": 0}


def channel_tables(
    spec: Simulation, observer: Observer, kind: str, locate: Callable[[str, str], Any]
) -> list[dict[str, Any]]:
    """The channels of one kind of map. `locate` gives a file or an array for a name and a kind."""
    tables = []
    for k, detector in enumerate(observer.detectors):
        table: dict[str, Any] = {"name": detector.name}
        if spec.splits and kind == TOTAL:
            table["splits"] = [locate(detector.name, split) for split in SPLITS]
        else:
            table["file"] = locate(detector.name, kind)
        table |= {"frequency": detector.frequency, "fwhm": observer.fwhm(k)}
        depths = [spec.noise * d for d in (detector.temperature_depth, detector.polarization_depth)]
        # Noise that was brought to a common beam is no longer white.
        if kind == TOTAL and observer.common_fwhm is None and min(depths) > 0:
            table["depth"] = [float(f"{depth:.6g}") for depth in depths]
        tables.append(table)
    return tables


_RECORD = "simulation.json"


def map_name(channel: str, kind: str) -> str:
    return f"{channel}.fits" if kind == TOTAL else f"{channel}_{kind}.fits"


class SkyFolder:
    """Making one refuses to replace any file but an earlier simulation's."""

    def __init__(
        self, path: Path, spec: Simulation, observer: Observer, inputs: list[Path]
    ) -> None:
        self.path, self._inputs = path, inputs
        self.texts = _run_files(spec, observer)
        maps = [map_name(d.name, kind) for d in observer.detectors for kind in map_kinds(spec)]
        self.names = [_RECORD, *self.texts, "cmb.fits", "mask.fits", *maps]
        settings = spec.model_dump(exclude={"output", *Resources.model_fields})
        record = {"version": __version__, "settings": settings, "files": self.names}
        self.texts[_RECORD] = json.dumps(record, indent=1, default=str)
        check_folder(path)
        self._earlier: list[str] = []
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._earlier = list(json.loads((path / _RECORD).read_bytes())["files"])
        for name in self.names:
            check_output(path / name, inputs)
            if name not in self._earlier and (path / name).exists():
                raise InputError(
                    f"{path / name}: exists, and is not from an earlier simulation; "
                    "choose another output"
                )

    def remove_leftovers(self) -> None:
        """Maps of an earlier sky would pass for parts of this one."""
        for file in self.path.iterdir():
            stale = file.name in self._earlier and file.name not in self.names
            if stale and file not in self._inputs:
                file.unlink()


def _run_files(spec: Simulation, observer: Observer) -> dict[str, str]:
    """run.toml, and for each component a file that `apply` takes."""

    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    def text(top: dict[str, Any], kind: str) -> str:
        tables = channel_tables(spec, observer, kind, map_name)
        return "\n[[channel]]\n".join(map(lines, [top, *tables]))

    run = run_keys(observer) | {"mask": "mask.fits", "output": "cleaned.h5"}
    texts = {"run.toml": text(run, TOTAL)}
    for kind in spec.components:
        texts[f"apply_{kind}.toml"] = text({"output": f"cleaned_{kind}.h5"}, kind)
    return texts


_LABELS = {"unit": "uK_CMB", "frame": "G"}


class SimulatedSky(dict[str, Any]):
    """A run whose channels are arrays. Give it to `clean` as it is, or with other keys:

        result = clean(sky | {"domain": "harmonic"})

    Maps have the shape (3, pixels) for T, Q and U, or (2, pixels) for Q and U. They are in uK_CMB,
    in Galactic coordinates and in HEALPix's RING order, and they are UNSEEN outside a patch.

    Attributes:
        cmb: The map of the true CMB, at the beam of the cleaned map.
        mask: 1 on the sky from which the weights are fitted and 0 elsewhere, as (pixels,).
    """

    def __init__(
        self,
        spec: Simulation,
        observer: Observer,
        maps: Mapping[str, Mapping[str, Array]],
        cmb: Array,
        mask: Array,
    ) -> None:
        self._spec, self._observer, self._maps = spec, observer, maps
        self.cmb, self.mask = cmb, mask
        super().__init__(
            run_keys(observer), mask={"file": mask, "frame": "G"}, channel=self._tables(TOTAL)
        )

    def __repr__(self) -> str:
        return f"<SimulatedSky of {len(self.maps())} channels at nside {self._spec.nside}>"

    def maps(self, component: str | None = None) -> dict[str, Array]:
        """Each channel's map by its name, in uK_CMB and with the shape of `cmb`.

        Args:
            component: One of the sky's `components`, such as "noise". The default is their sum.
        """
        return dict(self._maps[TOTAL if component is None else self._known(component)])

    def component(self, name: str) -> dict[str, Any]:
        """A run of one component, for `apply(result, sky.component("foregrounds"))`.

        Args:
            name: One of the sky's `components`.
        """
        return {"channel": self._tables(self._known(name))}

    def _known(self, component: str) -> str:
        kept = self._spec.components
        if component not in kept:
            advice = suggestion(component, kept) if kept else "it has none"
            raise InputError(f"'{component}' is not among this sky's `components`; {advice}")
        return component

    def _tables(self, kind: str) -> list[dict[str, Any]]:
        tables = channel_tables(
            self._spec, self._observer, kind, lambda name, own: self._maps[own][name]
        )
        return [table | _LABELS for table in tables]
