"""Samples r with Cobaya, from the file that `needlet-pilc fit-r run.toml --sacc bb.fits` writes.

    pip install cobaya sacc
    python cobaya_r.py bb.fits

The spectra here are the built-in ones. To vary other parameters, ask Cobaya's CAMB for them.
"""

import sys

import numpy as np
import sacc
from cobaya import run
from cobaya.likelihood import Likelihood

from needlet_pilc.sky.theory import cmb_spectra, tensor_spectra


class Bandpowers(Likelihood):
    """A Gaussian likelihood of BB."""

    file: str = ""

    def initialize(self) -> None:
        data = sacc.Sacc.load_fits(self.file)
        _, self.measured, covariance, rows = data.get_ell_cl(
            "cl_bb", "map_P", "map_P", return_cov=True, return_ind=True
        )
        windows = data.get_bandpower_windows(rows)
        lmax = int(windows.values[-1])
        self.lensing = cmb_spectra(lmax)["BB"] @ windows.weight
        self.tensor = tensor_spectra(lmax)["BB"] @ windows.weight
        self.inverse = np.linalg.inv(covariance)

    def get_can_support_params(self) -> list[str]:
        return ["r", "lensing"]

    def logp(self, **values: float) -> float:
        left = self.measured - values["r"] * self.tensor - values["lensing"] * self.lensing
        return float(-left @ self.inverse @ left / 2)


found = sacc.Sacc.load_fits(sys.argv[1]).metadata
step = found["sigma_r"]
# r may be negative here, as it may in fit-r. Give `lensing` a prior to marginalize over it.
parameters = {"r": {"prior": {"min": -1, "max": 1}, "ref": 0, "proposal": step}, "lensing": 1}
_, sampler = run(
    {
        "likelihood": {"bb": {"external": Bandpowers, "file": sys.argv[1]}},
        "params": parameters,
        "sampler": {"mcmc": {"Rminus1_stop": 0.001, "max_tries": 1000, "seed": 0}},
        "debug": 40,
    }
)
chain = sampler.samples(skip_samples=0.1)
print(f"Cobaya: r = {chain.mean()[0]:.5f} +- {chain.cov()[0, 0] ** 0.5:.5f}")
print(f"fit-r:  r = {found['r']:.5f} +- {found['sigma_r']:.5f}")
