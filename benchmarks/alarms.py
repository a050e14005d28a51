"""How often the checks blame honest skies, and notice faulty ones: `python -m benchmarks.alarms`.

Each sky is an uneven patch with 1/f noise in four splits. It goes through `fit-r`, which runs the
null tests, and through `clean` and `report`.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import needlet_pilc

from .tensor import SURVEY

FAULTS = {
    "none": {},
    "filter": {"filter": 16},
    "unlike filters": {"filter": [16, 16, 16, 4, 16, 16]},
    "shared error": {"shared_error": 0.15},
}
OF_FIT = ["filtered_maps", "channels_disagree", "excess_b", "failed_null"]
OF_REPORT = ["it lacks some of the CMB", "the channels disagree on the CMB", "They are too strong"]


def alarms(fault: str, seed: int, folder: Path) -> list[str]:
    keys = SURVEY | {"splits": 4, "filter": 0} | FAULTS[fault]
    run = needlet_pilc.simulate(keys, seed=seed, foreground_seed=seed, output=folder)
    codes = {warning.code for warning in needlet_pilc.fit_r(run, lmin=30, sims=32).warnings}
    page = needlet_pilc.report(needlet_pilc.clean(run)).read_text()
    return [*codes.intersection(OF_FIT), *["report"] * any(text in page for text in OF_REPORT)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--honest", type=int, default=100, help="the skies without a fault")
    parser.add_argument("--faulty", type=int, default=5, help="the skies with each fault")
    options, columns = parser.parse_args(), [*OF_FIT, "report"]
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    print(f"| fault | skies | {' | '.join(columns)} |\n{'|---' * (len(columns) + 2)}|")
    for fault in FAULTS:
        count, found = options.honest if fault == "none" else options.faulty, Counter[str]()
        for seed in range(count):
            with TemporaryDirectory() as folder:
                found.update(alarms(fault, seed, Path(folder)))
        print(f"| {fault} | {count} | {' | '.join(str(found[c]) for c in columns)} |", flush=True)


if __name__ == "__main__":
    main()
