"""BROOM's needlet ILC on the channels of a run file: `run_broom.py RUN.toml METHOD`.

It needs only `pip install cmbroom`, and writes Q and U to the run's `fits`.
"""

import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import numpy as np
from broom import Configs, component_separation

path = Path(sys.argv[1])
run = tomllib.loads(path.read_text())
maps = np.array([hp.read_map(c["file"], field=(0, 1), dtype=float) for c in run["channel"]])
bands = [{"needlet_windows": "cosine"}, {"ell_peaks": [0, 50, 100, 200, 350, 512]}]
settings = {
    "nside": hp.get_nside(maps[0]),
    "data_type": "maps",
    "fwhm_out": run["fwhm"],
    "field_in": "QU",
    "field_out": "QU",
    "experiment": "benchmark",
    "instrument": {key: [float(c[key]) for c in run["channel"]] for key in ("frequency", "fwhm")},
    "save_compsep_products": False,
    "return_compsep_products": True,
    "compsep": [
        {"method": sys.argv[2], "domain": "needlet", "needlet_config": bands, "ilc_bias": 0.01}
    ],
}
settings |= {f"generate_input_{name}": False for name in ("foregrounds", "noise", "cmb", "data")}
cleaned = component_separation(Configs(config=settings), SimpleNamespace(total=maps))
hp.write_map(path.parent / run["fits"], np.squeeze(cleaned.total), dtype=np.float32, overwrite=True)
