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

#: The kind of map that is the channel itself, beside its components and its splits.
TOTAL = ""
#: The skies of a simulation: the CMB's E alone, and its B alone.
MODES = ("e", "b")
#: Where the files of one simulation lie.
SIMULATION = "sims/{sim:03d}/"
HITS = "hits.fits"


def split_kinds(spec: Simulation) -> list[str]:
    return [f"split_{s}" for s in ("ab" if spec.split_count == 2 else range(spec.split_count))]


def map_kinds(spec: Simulation) -> list[str]:
    return [TOTAL, *spec.components, *split_kinds(spec)]


def noise_kinds(spec: Simulation) -> list[str]:
    """Those of a simulation, which has one for each split."""
    return [kind.replace("split", "noise") for kind in split_kinds(spec)] or ["noise"]


def run_keys(observer: Observer) -> dict[str, Any]:
    """All but the output, the mask and the channels."""
    keys = {"method": "pilc", "domain": "needlet", "adaptive": True}
    return keys | {"fwhm": observer.result_fwhm, "lmax": observer.sky.band_limit, "gain_error": 0}


def channel_tables(
    spec: Simulation, observer: Observer, kind: str, locate: Callable[[str, str], Any], hits: Any
) -> list[dict[str, Any]]:
    """The channels of one kind of map. `locate` gives a file or an array for a name and a kind."""
    tables = []
    for k, detector in enumerate(observer.detectors):
        table: dict[str, Any] = {"name": detector.name}
        if spec.splits and kind == TOTAL:
            table["splits"] = [locate(detector.name, split) for split in split_kinds(spec)]
        else:
            table["file"] = locate(detector.name, kind)
        table |= {"frequency": detector.frequency, "fwhm": observer.fwhm(k)}
        depths = [spec.noise * d for d in (detector.temperature_depth, detector.polarization_depth)]
        # Noise that was brought to a common beam is no longer white.
        plain = observer.common_fwhm is None and not (any(spec.knee) or spec.filter)
        if kind == TOTAL and spec.uneven > 1:
            table["ivar"] = hits
        elif kind == TOTAL and plain and min(depths) > 0:
            table["depth"] = [float(f"{depth:.6g}") for depth in depths]
        if kind == TOTAL and spec.simulations:
            for key, kinds in (("signal", MODES), ("noise", noise_kinds(spec))):
                table[f"simulated_{key}"] = [SIMULATION + map_name(detector.name, k) for k in kinds]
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
        maps += [HITS] * (spec.uneven > 1)
        each = [
            map_name(d.name, k) for d in observer.detectors for k in (*MODES, *noise_kinds(spec))
        ]
        each += [map_name(mode, TOTAL) for mode in MODES]
        maps += [SIMULATION.format(sim=n) + name for n in range(spec.simulations) for name in each]
        self.names = [_RECORD, *self.texts, "cmb.fits", "mask.fits", *maps]
        settings = spec.model_dump(exclude={"output", *Resources.model_fields})
        record = {"version": __version__, "settings": settings, "files": self.names}
        self.texts[_RECORD] = json.dumps(record, indent=1, default=str)
        check_folder(path)
        self._earlier = set[str]()
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._earlier = set(json.loads((path / _RECORD).read_bytes())["files"])
        for name in self.names:
            check_output(path / name, inputs)
            if name not in self._earlier and (path / name).exists():
                raise InputError(
                    f"{path / name}: exists, and is not from an earlier simulation; "
                    "choose another output"
                )

    def remove_leftovers(self) -> None:
        """Maps of an earlier sky would pass for parts of this one."""
        stale = self._earlier - {*self.names}
        for file in [*self.path.iterdir(), *self.path.glob("sims/*/*")]:
            if str(file.relative_to(self.path)) in stale and file not in self._inputs:
                file.unlink()
                if file.parent != self.path and not any(file.parent.iterdir()):
                    file.parent.rmdir()


def _run_files(spec: Simulation, observer: Observer) -> dict[str, str]:
    """run.toml, and for each component a file that `apply` takes."""

    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    def text(top: dict[str, Any], kind: str) -> str:
        tables = channel_tables(spec, observer, kind, map_name, HITS)
        return "\n[[channel]]\n".join(map(lines, [top, *tables]))

    run = run_keys(observer) | {"mask": "mask.fits", "output": "cleaned.h5"}
    texts = {"run.toml": text(run, TOTAL)}
    if spec.simulations:
        truth = [SIMULATION + map_name(mode, TOTAL) for mode in MODES]
        texts["run.toml"] += "\n[simulations]\n" + lines({"truth": truth})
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
        hits: Array | None = None,
    ) -> None:
        self._spec, self._observer, self._maps, self._hits = spec, observer, maps, hits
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
            self._spec, self._observer, kind, lambda name, own: self._maps[own][name], self._hits
        )
        return [table | _LABELS for table in tables]
