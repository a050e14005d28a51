"""BB from the tables that CAMB, CLASS and users write."""

import numpy as np
import pytest

from needlet_pilc import InputError
from needlet_pilc.io.tables.curves import Curve
from needlet_pilc.io.tables.theory import read_bb

ELL = np.arange(2, 40)
BB = 1e-6 * (2 + np.sin(ELL))
D_L, KELVIN = BB * ELL * (ELL + 1) / (2 * np.pi), 2.7255e6**2
CLASS = (
    "{}\nfor l=2 to 39\n\n   C_l^dd (deflection) = l(l+1) C_l^phi-phi\n\n1:l  2:TT  3:EE  {}  6:dd"
)


def written(path, header, *columns):
    np.savetxt(path / "cls.dat", np.c_[ELL, *(c + 0 * ELL for c in columns)], header=header)
    return Curve(path / "cls.dat")


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("   L    TT    EE    BB    TE", (9, 1, D_L, 2)),
        ("L TT EE BB TE PP TP EP", (9, 1, D_L, 2, 3, 4, 5)),
        (
            CLASS.format("dimensionless total lensed [l(l+1)/2pi] C_l's", "4:TE 5:BB"),
            (9, 1, 2, D_L / KELVIN, 3),
        ),
        (CLASS.format("[l(l+1)/2pi] C_l's (units: [microK]^2)", "4:BB 5:TE"), (9, 1, D_L, 2, 3)),
        ("ell EE BB; C_l in uK^2 of tensors, r = 1; made today", (1, BB)),
        ("C_l in K^2\nL TT EE BB TE", (9, 1, 1e-12 * BB, 2)),
        ("ell,Dl_EE [muK^2],Dl_BB [muK^2]", (1, D_L)),
        ("ell,Dl EE [u K^2],Dl BB [u K^2]", (1, D_L)),
    ],
)
def test_a_file_that_says_what_it_holds_needs_no_help(tmp_path, header, columns):
    found = read_bb(written(tmp_path, header, *columns), None, None)
    np.testing.assert_allclose(found, np.pad(BB, (2, 0)))


@pytest.mark.parametrize(
    ("header", "columns", "asked"),
    [
        ("", (9, 1, D_L, 2), "`column`"),
        ("ell,Dl_EE [uK^2]", (D_L,), "`column`"),
        ("ell EE", (D_L,), "`column`"),
        ("", (D_L,), "`form`.*`unit`"),
        ("ell TT TE EE BB", (9, 1, 2, BB), "`form`.*`unit`"),
        ("C_l or D_l in uK^2\nl BB", (BB,), "give its `form`"),
        ("C_l\nl BB", (BB,), "give its `unit`"),
    ],
)
def test_what_a_file_does_not_say_is_asked_for(tmp_path, header, columns, asked):
    with pytest.raises(InputError, match=asked):
        read_bb(written(tmp_path, header, *columns), None, None)
