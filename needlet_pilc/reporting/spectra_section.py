"""The spectra on a result's page."""

from pathlib import Path

from matplotlib.artist import Artist

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.progress import Progress
from ..core.streams import Array
from ..core.workspace import Workspace
from ..engine.result import Result
from ..engine.runtime.machine import return_free_memory
from ..engine.settings.run_file import validated
from ..io import datasets
from ..pages.figures import fixed_grid
from ..pages.page import Page
from ..power.bandpowers import Spectra
from ..power.measuring import Request, Settings
from ..power.result_sky import ResultSky
from . import drawing

#: Bandpowers to draw beside the measured ones, by spectrum and then by label.
Curves = dict[str, dict[str, Array]]


class DefaultSpectra:
    """With the run's mask if it can still be had. `notes` is what the reader should know."""

    def __init__(self, result: Result) -> None:
        mask, sky, self.notes = result.run.get("mask"), ResultSky(result), list[Caution]()
        if mask and datasets.MASK in sky.file:
            mask = {"file": result.path, "extension": datasets.MASK}
        elif mask and not Path(mask["file"]).is_file():
            mask = None
            self.notes.append(
                Caution(
                    "mask_gone",
                    "The run's mask is no longer at hand, so the spectra are without it.",
                )
            )
        self.mask = mask
        self._request: Request | None = None
        try:
            self._request = Request([sky], validated(Settings, {"mask": mask}, None))
        except InputError as error:
            self.notes = [Caution("no_spectra", f"There are no spectra: {error}.")]

    @property
    def memory(self) -> int:
        return self._request.memory if self._request else 0

    def measure(self, workspace: Workspace, progress: Progress) -> Spectra | None:
        if self._request is None:
            return None
        try:
            spectra = self._request.measure(workspace, progress)
        except InputError as error:
            self.notes = [Caution("no_spectra", f"There are no spectra: {error}.")]
            return None
        return_free_memory()
        self.notes += [text for text in spectra.warnings if text.code != "unmasked"]
        return spectra


def true_spectra(sky: ResultSky, spectra: Spectra, truth: Array, workspace: Workspace) -> Curves:
    """Those of a simulated CMB and of the result's error, measured as `spectra` were."""
    cleaned, mask = sky.untapered(sky.fields), {"file": sky.path, "extension": datasets.MASK}
    keys = {"mask": mask if datasets.MASK in sky.file else None, "bins": spectra.edges}
    request = Request([sky], validated(Settings, keys, None))
    master = request.master(request.coverage([cleaned], workspace), workspace)
    found = {"true CMB": master.of_maps(truth), "error": master.of_maps(cleaned.read() - truth)}
    return {name: {label: own[name] for label, own in found.items()} for name in spectra.names}


def add_spectra(page: Page, spectra: Spectra | None, notes: list[Caution], curves: Curves) -> None:
    page.section("Spectra")
    for note in notes:
        page.warning(note)
    if spectra is None:
        return
    names = [name for name in spectra.names if name != "TB"]
    figure, axes = fixed_grid(len(names), 3, 3.2, legend_width=1.55)
    entries: dict[str, Artist] = {}
    for ax, name in zip(axes, names, strict=True):
        drawing.spectrum(ax, spectra, name, curves.get(name))
        entries |= {
            label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    figure.legend([*entries.values()], [*entries], loc="upper right", fontsize="small")
    page.figure(
        figure,
        f"{spectra.estimator}. The beam and the pixel window are divided out, but noise and "
        "foregrounds are not subtracted. The error bars are those of a Gaussian sky.",
    )
