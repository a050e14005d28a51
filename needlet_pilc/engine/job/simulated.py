"""A run's own simulations: which there are, and each of them as a run."""

from collections.abc import Mapping
from pathlib import Path

from ...core.errors import Findings
from ...io.maps.opening import MapOpener, Stated, StoredMap
from ..settings.description import Channel, Run, Simulations
from ..settings.numbered import numbered, numbers_on_disk, read_numbers
from .channels import channel_names

_LISTED = 3  # missing files


def truths(run: Run) -> int:
    """The number of skies in each simulation of the signal, which is 0 if there is none."""
    return len(run.simulations.truth or ()) if run.simulations else 0


def simulates_noise(run: Run) -> bool:
    return any(spec.simulated_noise for spec in run.channel)


def simulated_paths(run: Run) -> list[Path]:
    """Each still has its {sim}."""
    lists = [own for c in run.channel for own in (c.simulated_signal, c.simulated_noise)]
    places = [
        where for own in (*lists, run.simulations and run.simulations.truth) for where in own or ()
    ]
    paths = [
        p for where in places for p in (where.values() if isinstance(where, Mapping) else [where])
    ]
    return [*dict.fromkeys(paths)]


def simulation_numbers(run: Run) -> list[int]:
    """Those to use, or none if the run has none. It is refused if any of their files is missing."""
    findings, paths = Findings(), simulated_paths(run)
    _check_keys(run, findings)
    given = run.simulations and run.simulations.numbers
    if run.simulations and not paths:
        findings.problem(
            "[simulations] needs `simulated_signal` or `simulated_noise` in the channels"
        )
    findings.raise_problems()
    found = {path: set(numbers_on_disk(path)) for path in paths}
    numbers = read_numbers(given) if given else sorted(set[int]().union(*found.values()))
    if paths and not numbers:
        findings.problem(f"{paths[0]}: no simulation is found, whatever its number")
    missing = [(path, n) for n in numbers for path, own in found.items() if n not in own]
    if missing:
        listed = ", ".join(str(numbered(*pair)) for pair in missing[:_LISTED])
        findings.problem(
            f"the simulations lack {len(missing)} of their {len(numbers) * len(found)} files: "
            f"{listed}{', ...' * (len(missing) > _LISTED)}. `numbers` under [simulations] says "
            "which to use"
        )
    findings.raise_problems()
    return numbers


def _check_keys(run: Run, findings: Findings) -> None:
    for name, spec in zip(channel_names(run.channel), run.channel, strict=True):
        if not spec.external and (count := len(spec.simulated_signal or ())) != truths(run):
            findings.problem(
                f"channel '{name}': `simulated_signal` needs one map for each `truth` under "
                f"[simulations], and has {count} for {truths(run)}"
            )
        if (count := len(spec.simulated_noise or ())) not in (0, len(spec.splits or [0])):
            findings.problem(
                f"channel '{name}': `simulated_noise` needs one map for each of its `splits`, or "
                f"one for a `file` that has none, and has {count} for {len(spec.splits or ())} "
                "splits"
            )


def simulated_run(run: Run, number: int, truth: int | None) -> Run:
    """The run with one simulation in place of its data: of the noise, or of the sky of one `truth`.

    It has only the channels that have such a simulation, under their names, and no outputs.
    """

    def simulated(name: str, spec: Channel) -> Channel | None:
        maps = numbered(spec.simulated_noise if truth is None else spec.simulated_signal, number)
        if not maps:
            return None
        keys = dict.fromkeys(
            ("file", "splits", "noise", "fit_file", "simulated_signal", "simulated_noise")
        )
        if truth is None and spec.splits:
            keys["splits"] = maps
        else:
            keys |= {"file": maps[truth or 0], "ivar": None if (spec.ivar or [])[1:] else spec.ivar}
        return spec.model_copy(update=keys | {"name": name})

    channels = [*filter(None, map(simulated, channel_names(run.channel), run.channel))]
    dropped = dict.fromkeys(("output", "fits", "simulations", "noise_share"))
    return run.model_copy(update=dropped | {"channel": channels})


def open_truth(run: Run, number: int, truth: int, stokes: str, opener: MapOpener) -> StoredMap:
    """The sky that went into a simulation, in uK_CMB."""
    table = run.simulations or Simulations()
    stated = Stated(**table.model_dump(exclude={"truth", "numbers"}))
    return opener.stokes_map(numbered(table.truth, number)[truth], stokes, stated, None)
