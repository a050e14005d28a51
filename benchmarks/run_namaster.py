"""Runs in NaMaster's own environment: `python run_namaster.py FOLDER`. See namaster.py."""

import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np
import pymaster as nmt

folder = Path(sys.argv[1])
given, found = np.load(folder / "given.npz"), {}
edges, beams, theory = given["edges"], given["beams"], given["theory"]
lmax, weight = int(edges[-1]) - 1, hp.read_map(folder / "weight.fits", dtype=float)
maps = hp.read_map(folder / "map.fits", field=None, dtype=float)
keys = {"lmax": lmax, "lmax_mask": lmax, "n_iter": 0, "n_iter_mask": 0}
bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
zero, covariance_seconds = np.zeros(lmax + 1), 0.0
for names, rows in ((["TT"], slice(1)), (["EE", "EB", "BE", "BB"], slice(-2, None))):
    pure = names != ["TT"]
    if len(maps) == 2 and not pure:
        continue
    field = nmt.NmtField(weight, maps[rows], beam=beams[int(pure)], purify_b=pure, **keys)
    workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
    values = workspace.decouple_cell(nmt.compute_coupled_cell(field, field))
    spectra = [theory[1], zero, zero, theory[2]] if pure else theory[:1]
    coupled = workspace.couple_cell(spectra)
    start, level = time.perf_counter(), coupled / np.mean(weight**2)
    covariance = nmt.NmtCovarianceWorkspace.from_fields(field, field).gaussian_covariance(
        level, level, level, level, workspace
    )
    covariance_seconds += time.perf_counter() - start
    for k, name in enumerate(names):
        found[name] = values[k] - workspace.decouple_cell(coupled)[k]
        found[f"covariance_{name}"] = covariance[k :: len(names), k :: len(names)]
np.savez(folder / "namaster.npz", seconds=covariance_seconds, **found)
