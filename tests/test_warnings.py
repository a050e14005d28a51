"""The table of warnings and the source agree, and codes survive files, workers and old releases."""

import ast
import json
import pickle
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import needlet_pilc
from needlet_pilc.core.cautions import Caution, warning_table, with_codes

TABLE = {code: entry for group in warning_table().values() for code, entry in group.items()}


def raised_codes(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and re.search(
            r"Cau(tion|se)$|\.warn$", ast.unparse(node.func)
        ):
            first = node.args[0]
            if len(node.args) > 1 and isinstance(first, ast.Constant):
                yield first.value


def test_the_source_raises_exactly_the_codes_of_the_table():
    sources = Path(needlet_pilc.__file__).parent.rglob("*.py")
    raised = {code for path in sources for code in raised_codes(ast.parse(path.read_text()))}
    assert raised == TABLE.keys()
    assert len(TABLE) == sum(map(len, warning_table().values()))


@pytest.mark.parametrize("code", [code for code in TABLE if "says" in TABLE[code]])
def test_no_released_wording_is_taken_for_another(code):
    assert with_codes([TABLE[code]["says"].replace("…", "x")], None)[0].code == code


def test_a_code_survives_pickling():
    copy = pickle.loads(pickle.dumps(Caution("few_modes", "some words", "T")))
    assert (copy, copy.code, copy.field) == ("some words", "few_modes", "T")


def test_a_result_has_the_codes_of_its_run_with_or_without_their_record(clean, tmp_path):
    rng = np.random.default_rng(0)
    cmb = 100 * rng.normal(size=(3, 192))
    channels = [
        {"file": cmb + 0.01 * rng.normal(size=cmb.shape), "unit": "uK_CMB"} for _ in "abcde"
    ]
    with pytest.warns(needlet_pilc.PilcWarning) as raised:
        result = clean(channels, method=["ilc", "pilc"], domain="pixel", lmax=8)
    expected = [("idle_lmax", ""), ("calibration", "T"), ("calibration", "QU")]
    assert [(w.code, w.field) for w in result.warnings] == expected
    assert [w.message.code for w in raised] == [code for code, _ in expected]
    assert json.loads(json.dumps(result.warnings)) == [str(w.message) for w in raised]

    old = shutil.copy(result.path, tmp_path / "old.h5")
    with h5py.File(old, "a") as file:
        del file["warning_codes"]
    assert [(w.code, w.field) for w in needlet_pilc.Result(old).warnings] == expected
