"""Run with `python -m benchmarks SUITE...` on a machine that is otherwise idle."""

import argparse
import compileall
import subprocess
import sys
import tomllib
from pathlib import Path

from threadpoolctl import threadpool_limits

import needlet_pilc

from . import ground, releases
from .measure import (
    Usage,
    measure,
    program,
    reading_floor,
    scratch_watch,
    serial_shares,
    transform_floor,
)
from .skies import Sky, make_cuts, make_sky, make_splits, numbered_copies, write_run

PEAKS = [0, 50, 100, 200, 350, 600, 1000, 1500, 2048, 3000, 4096]
SUITES = [
    "masked", "splits", "batch", "large", "adaptive", "others", "serial", "planck", "act", "ground",
    "r", "scaling", "broom",
]  # fmt: skip
HEADER = "| run | planned MB | peak MB | seconds | floor, s | floors |\n|---|---|---|---|---|---|"


class Bench:
    """Runs cases, and prints a row of a Markdown table for each."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.folder = options, options.folder.resolve()

    def case(self, nside: int, count: int = 15, label: str = "", **keys: object) -> Usage:
        """Time `clean`. With `masked`, under a Galactic mask and with 1000 sources to fill."""
        sky, domain = make_sky(self.folder, nside, count), keys.setdefault("domain", "needlet")
        threads, sets = int(str(keys.setdefault("threads", 2))), 1 + bool(keys.get("splits"))
        if keys.pop("masked", False):
            keys |= make_cuts(self.folder, nside)
        if keys.pop("splits", False):
            sky = make_splits(sky)
        if domain == "needlet" and not keys.get("adaptive"):
            keys.setdefault("needlet__peaks", [p for p in PEAKS if p < 1.9 * nside] + [2 * nside])
            keys.setdefault("needlet__bias", 0.01)
        run = write_run(
            self.folder / "run.toml", sky, beams=domain != "pixel", output="cmb.h5", **keys
        )
        self.floor = lambda: (
            reading_floor(sky) if domain == "pixel" else sets * transform_floor(sky, threads)
        )
        name = f"{domain}, nside {nside}, {count} channels" + (f", {label}" if label else "")
        start_up = self._start_up(count, keys) if domain == "pixel" else 0
        return self.timed(name, ["clean", run], "cmb.h5", self._planned(run), start_up)

    def timed(
        self,
        name: str,
        words: list[object],
        output: str,
        planned: str = "",
        less: float = 0,
        runs: int = 1,
    ) -> Usage:
        """Print a row for a command that makes so many results, beside the last case's floor."""
        tries = []
        for _ in range(self.options.repeat):
            floor = self.floor()
            for path in self.folder.glob(output):
                path.unlink()
            usage = program(*words)
            tries.append((usage, floor, needlet_pilc.Result(max(self.folder.glob(output))).stages))
        usage, _, stages = min(tries, key=lambda tried: tried[0].seconds)
        floor, peak = min(t[1] for t in tries), max(t[0].memory for t in tries)
        seconds = (usage.seconds - less) / runs
        figures = f"{peak / 1e6:.0f} | {seconds:.2f} | {floor:.2f} | {seconds / floor:.2f}"
        print(f"| {name} | {planned} | {figures} |", flush=True)
        if self.options.stages:
            print("    " + ", ".join(f"{s['name']} {s['seconds']:.2f}" for s in stages), flush=True)
        return usage

    def applied(self, nside: int, *, splits: bool = False, sims: int = 0, **keys: object) -> None:
        """Time `apply` of the last case's result to its own maps, once or as a batch."""
        sky = make_sky(self.folder, nside, 15)
        sky = numbered_copies(sky, sims) if sims else make_splits(sky) if splits else sky
        output = "applied{sim}.h5" if sims else "applied0.h5"
        other = write_run(self.folder / "other.toml", sky, output=output, threads=2, **keys)
        words = ["apply", self.folder / "cmb.h5", other, *["--sims", f"0-{sims - 1}"] * bool(sims)]
        self.timed(
            f"apply, each of {sims}" if sims else "apply", words, "applied*.h5", runs=sims or 1
        )

    def _planned(self, run: Path) -> str:
        words = [sys.executable, "-m", "needlet_pilc", "plan", str(run)]
        printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
        return printed.split("peak memory:")[1].split()[0]

    def _start_up(self, count: int, keys: dict[str, object]) -> float:
        """The time of the same run on maps too small to matter."""
        tiny = make_sky(self.folder, 8, count)
        run = write_run(self.folder / "tiny.toml", tiny, beams=False, output="tiny.h5", **keys)
        return min(program("clean", run).seconds for _ in range(3))

    def masked(self) -> None:
        self.case(1024, label="masked", memory="600MB", adaptive=True, masked=True)
        self.applied(1024, memory="600MB")

    def splits(self) -> None:
        self.case(
            1024,
            label="masked, two splits",
            memory="600MB",
            adaptive=True,
            masked=True,
            splits=True,
        )
        self.applied(1024, splits=True, memory="600MB")

    def batch(self) -> None:
        self.case(512, label="masked", adaptive=True, masked=True)
        self.applied(512, sims=10)

    def adaptive(self) -> None:
        self.case(8, label="adaptive: the start-up", adaptive=True)
        self.case(1024, label="adaptive", memory="600MB", adaptive=True)

    def serial(self) -> None:
        for nside in self.options.nsides:
            keys = make_cuts(self.folder, nside) | {
                "adaptive": True,
                "output": "cmb.h5",
                "threads": 1,
            }
            run = write_run(self.folder / "run.toml", make_sky(self.folder, nside, 15), **keys)
            main, locked = serial_shares(self.options.py_spy, "clean", run)
            print(
                f"nside {nside}: {main:.1%} on the main thread, and {locked:.1%} more under the GIL"
            )

    def planck(self) -> None:
        self._release(releases.planck(self.folder / "releases"))

    def act(self) -> None:
        self._release(releases.act(self.folder / "releases"))

    def _release(self, run: Path) -> None:
        subprocess.run([sys.executable, "-m", "needlet_pilc", "plan", run], check=True)
        with scratch_watch(run.parent) as sizes:
            usage = program("clean", run)
        print(
            f"{run.stem}: {usage.seconds:.0f} s, {usage.memory / 1e6:.0f} MB, "
            f"{max(sizes) / 1e9:.1f} GB of scratch"
        )
        result = needlet_pilc.Result(run.with_name(tomllib.loads(run.read_text())["output"]))
        if self.options.stages:
            print(
                *(
                    f"    {s['name']} {s['seconds']:.1f} s, {s['peak_memory'] / 1e6:.0f} MB"
                    for s in result.stages
                ),
                sep="\n",
            )
        print(*result.warnings, *releases.accuracy(result), sep="\n", flush=True)

    def others(self) -> None:
        self.case(1024, memory="600MB")
        self.case(1024, label="whitened", memory="600MB", whiten=True)
        self.case(1024, domain="harmonic", memory="600MB")
        self.case(1024, label="start-up aside", domain="pixel", memory="400MB")

    def large(self) -> None:
        self.case(2048, label="masked", memory="1GB", adaptive=True, masked=True)

    def ground(self) -> None:
        folder, car = self.folder / "ground", ground.act_band(2)
        for frame, name in (("C", "equatorial"), ("G", "Galactic")):
            ground.write_maps(folder, car, frame)
            run = ground.write_run(folder, car, frame, "1GB")
            floor, usage = ground.transform_floor(car, 2), program("clean", run)
            print(
                f"| ACT's band at 2 arcmin, with {name} HEALPix | {self._planned(run)} "
                f"| {usage.memory / 1e6:.0f} | {usage.seconds:.2f} | {floor:.2f} "
                f"| {usage.seconds / floor:.2f} |",
                flush=True,
            )
            if self.options.stages:
                stages = needlet_pilc.Result(folder / "cmb.h5").stages
                print("    " + ", ".join(f"{s['name']} {s['seconds']:.2f}" for s in stages))

    def r(self) -> None:
        keys = {"nside": 128, "splits": True, "temperature": False, "components": []}
        run = needlet_pilc.simulate(output=self.folder / "r", sky_fraction=0.6, **keys)
        usage = program("fit-r", run, "--output", self.folder / "r.json")
        figures = f"{usage.memory / 1e6:.0f} | {usage.seconds:.2f}"
        print(f"| fit-r, nside 128, 15 channels | | {figures} | | |")

    def scaling(self) -> None:
        self.case(512, label="adaptive, one thread", threads=1, adaptive=True)
        self.case(256, label="adaptive", adaptive=True)
        self.case(512, 30, label="adaptive", adaptive=True)
        self.case(4096, 6, label="start-up aside", domain="pixel", memory="400MB")

    def broom(self) -> None:
        ours = self.case(256, label="prilc", method="prilc", fwhm=25)
        theirs = self._broom(make_sky(self.folder, 256, 15))
        print(
            f"| BROOM, the same files | | {theirs.memory / 1e6:.0f} | {theirs.seconds:.2f} | | "
            f"{theirs.seconds / ours.seconds:.0f} times as long |"
        )

    def _broom(self, sky: Sky) -> Usage:
        run = write_run(self.folder / "run.toml", sky, fwhm=25, fits="broom.fits")
        script = Path(__file__).with_name("run_broom.py")
        return measure([self.options.broom_python, script, run, "prilc"], self.folder)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="+",
        choices=SUITES,
    )
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--repeat", type=int, default=2, help="the best of so many runs counts")
    parser.add_argument("--stages", action="store_true", help="print the seconds of each stage")
    parser.add_argument("--broom-python", default=sys.executable, help="a Python that has cmbroom")
    parser.add_argument("--py-spy", default="py-spy", help="the profiler that `serial` needs")
    parser.add_argument("--nsides", type=int, nargs="+", default=[1024], help="for `serial`")
    options = parser.parse_args()
    compileall.compile_dir(needlet_pilc.__path__[0], quiet=1)  # as an installed package is
    threadpool_limits(1, "blas")  # the maps are made on threads of their own
    bench = Bench(options)
    print(f"--help: {min(program('--help').seconds for _ in range(3)):.2f} s\n\n{HEADER}")
    for suite in options.suites:
        getattr(bench, suite)()


if __name__ == "__main__":
    main()
