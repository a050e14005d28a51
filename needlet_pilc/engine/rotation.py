"""Estimates the foregrounds' rotation from the channels of a run."""

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.progress import Progress, choose_progress
from ..domains.whitening import whitening_filter
from ..ilc.rotation import SEARCH_LIMIT, Rotation, fit_rotation, whitened_forms
from .job.constraints import first_pass_estimator
from .job.preparation import prepare
from .runner import planned_session
from .settings.description import Harmonic, Target
from .settings.run_file import Description, load_run
from .stages.prepare.cleaning import Cleaning
from .stages.prepare.whitening import narrow_moments

# Two constraints, synchrotron and dust take four weights.
_FEWEST_FREQUENCIES = 4
_LOWEST_LMAX = 16
# Higher multipoles are mostly noise.
_HIGHEST_LMAX = 64
_LARGEST_SOUND_ERROR = 1.0  # degrees


def estimate_rotation(run: Description, *, progress: bool | Progress = False) -> Rotation:
    """Estimate how the foregrounds' polarization angle turns with frequency.

    The angle is taken to be R45 (45 GHz / frequency)^2, as Faraday rotation makes it. The run's
    channels, beam and mask are used, whatever its method and domain. It needs at least four
    different frequencies. Nothing is written, and the run needs no `output`.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.
        progress: Whether to show the stages on standard error.

    Returns:
        The angle `r45` and its `error`, both in degrees.
    """
    given, path = load_run(run)
    plain = {"method": ["pilc"], "domain": "harmonic", "harmonic": Harmonic(whiten=True)}
    # Another name gives it a scratch folder of its own, apart from an interrupted cleaning's.
    unused = {"output": given.output and given.output.with_suffix(".rotation"), "fits": None}
    free = {"deproject": [[]], "target": Target(), "component": []}
    settings = given.model_copy(update=plain | unused | free)
    job = prepare(settings, path, highest_lmax=_HIGHEST_LMAX)
    (field,), reach = job.fields, int(job.fields[0].filters.reach.min())
    ghz = np.array([c.passband.nominal for c in field.channels if c.passband])
    if ghz.size < len(field.channels) or np.unique(ghz).size < _FEWEST_FREQUENCIES:
        raise InputError(
            f"a rotation needs a `frequency` in every channel, and at least {_FEWEST_FREQUENCIES} "
            f"different ones; this run has {np.unique(ghz).size}"
        )
    if reach - field.filters.starts.max() < _LOWEST_LMAX:
        raise InputError(
            f"a rotation needs every channel up to l = {_LOWEST_LMAX} at least, and none that "
            f"starts above {_HIGHEST_LMAX - _LOWEST_LMAX}"
        )
    with planned_session(job, choose_progress(progress), None) as session:
        cleaning, workspace = Cleaning(job, field, session), session.workspace
        inputs, mask = cleaning.inputs(field.fitted_on), cleaning.harmonic_mask
        with session.stage("Fitting the rotation", 1) as advance:
            moments, edges = narrow_moments(inputs, mask, workspace)
            estimator = first_pass_estimator(job.run, field.method, field.channels, field.filters)
            factor = whitening_filter(
                moments, edges, field.filters.ranges, estimator, cleaning.usable.fraction
            )
            bins = field.filters.usable(edges[:-1], edges[1:] - 1).all(axis=1)
            forms = whitened_forms(moments[bins], factor[:, edges[:-1][bins]])
            rotation = fit_rotation(forms, ghz)
            advance("done")
        if abs(rotation.r45) > SEARCH_LIMIT - 0.5:
            session.warn(
                Caution(
                    "rotation_at_limit",
                    f"the best R45 lies at the end of the search, {SEARCH_LIMIT:g} degrees",
                )
            )
        elif rotation.error > _LARGEST_SOUND_ERROR:
            session.warn(
                Caution(
                    "rotation_unsettled",
                    "the channels are too few or too noisy to settle R45: it may be off by several "
                    "times its error",
                )
            )
    return rotation
