"""The README, the manual and the examples do what they say, at a small size."""

import importlib
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import healpy as hp
import jsonschema
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from car_skies import car_map, channel_alm, components, geometry, write_car
from layouts import fits_table, write_act_passbands
from pixell import enmap
from skies import dust_scaling, make_sky, relative_error, to_maps

import needlet_pilc

ROOT = Path(__file__).parents[1]
PAGES = [page for folder in (".", "docs", "examples", "io") for page in ROOT.glob(f"{folder}/*.md")]
SCHEMA = json.loads((ROOT / "io/run.schema.json").read_text())


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def succeeds(words, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        words, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readme_runs_from_top_to_bottom(tmp_path):
    for language, text in blocks("README.md"):
        if language == "toml":
            jsonschema.validate(tomllib.loads(text), SCHEMA)
            (tmp_path / "run.toml").write_text(text)
        elif language == "python":
            succeeds([sys.executable, "-c", text], tmp_path)
        elif not text.startswith("make"):  # CI runs those itself
            succeeds(["sh", "-ec", text], tmp_path)
    assert {"cleaned.h5", "cleaned.fits", "cleaned.html"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_the_snippets_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    base = tomllib.loads(needlet_pilc.simulate(output="sky", nside=32).read_text())
    exec(blocks("docs/python.md")[0][1], {})
    monkeypatch.chdir("sky")
    hp.write_map("labels.fits", np.arange(12))
    Path("spinning_dust.txt").write_text(dict(blocks("docs/components.md"))["text"])
    snippets = [
        text
        for page in ("methods", "calibration", "components")
        for kind, text in blocks(f"docs/{page}.md")
        if kind == "toml"
    ]
    assert len(snippets) > 4
    for text in snippets:
        run = base | tomllib.loads(text)
        if response := run.get("component", [{}])[0].get("response"):
            run["channel"] = run["channel"][: len(response)]
        jsonschema.validate(run, SCHEMA)
        assert np.isfinite(needlet_pilc.clean(run).map).all()


def test_the_schema_and_its_page_are_up_to_date_and_the_schema_refuses_what_we_do():
    succeeds([sys.executable, ROOT / "scripts/write_reference.py", "--check"], ROOT)
    validator = jsonschema.Draft202012Validator(SCHEMA)
    run = {"output": "cmb.h5", "channel": [{"file": "a.fits"}]}
    assert validator.is_valid(run)
    assert not any(
        validator.is_valid(run | bad) for bad in ({"fwhm": -1}, {"lmax": 1}, {"other": 1})
    )


def test_links_lead_somewhere_and_the_citation_has_the_version():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert f"\nversion: {needlet_pilc.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_listed_constants_have_these_values_in_these_modules():
    lines = (ROOT / "docs/constants.md").read_text().splitlines()
    rows = [line.split("|")[1:4] for line in lines if line.startswith(("| `", "| |"))]
    assert len(rows) > 40
    for place, names, values in rows:
        if place.strip():  # an empty cell repeats the one above
            module = importlib.import_module(f"needlet_pilc.{place.strip(' `')}")
        found = np.hstack([getattr(module, name) for name in re.findall(r"\w+", names)])
        listed = eval(f"[{values}]", {"log": np.log, "radians": np.radians})
        assert found.tolist() == pytest.approx(listed, rel=1e-12, abs=0), names


def test_the_arrays_example(tmp_path):
    printed = succeeds([sys.executable, ROOT / "examples/arrays.py"], tmp_path)
    channel, cleaned, noise = map(float, re.findall(r"([\d.]+) uK", printed))
    assert 0.5 * cleaned < noise < 1.1 * cleaned < 0.5 * channel


def test_the_y_map_example(tmp_path):
    printed = succeeds([sys.executable, ROOT / "examples/y_map.py"], tmp_path)
    found, cib, noise = np.array(re.findall(r"\d\.\d+", printed), float).reshape(3, 3).T
    assert abs(found[0] - 1) > 0.05
    assert abs(found[2] - 1) < 0.01
    assert 50 * cib[2] < 5 * cib[1] < cib[0]
    assert noise[0] < noise[2] < 1


def test_the_ground_patch_example(tmp_path):
    printed = succeeds([sys.executable, ROOT / "examples/ground_patch.py", "64"], tmp_path)
    assert 6 < float(printed.split("%")[0]) < 10
    assert (tmp_path / "patch/cmb.html").exists()


def test_the_large_run_example(tmp_path):
    assert "budget: 1000MB" in succeeds(["sh", ROOT / "examples/large_run.sh", "16"], tmp_path)
    assert needlet_pilc.Result(tmp_path / "large/cleaned.h5").nside == 16


def write_like_planck(path, columns, unit):
    table = fits.table_to_hdu(
        Table({name: hp.reorder(v, r2n=True).astype("f4") for name, v in columns.items()})
    )
    table.header.update(
        {f"TUNIT{n + 1}": unit for n, name in enumerate(columns) if "STOKES" in name}
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="GALACTIC", POLCCONV="COSMO")
    table.header.update(NSIDE=hp.npix2nside(len(table.data)), BAD_DATA=-1.6375e30)
    table.writeto(path)


def test_the_planck_example_on_small_files_in_its_layout(tmp_path):
    text, sky, rng = (
        (ROOT / "examples/planck_pr3.toml").read_text(),
        make_sky(),
        np.random.default_rng(0),
    )
    (tmp_path / "run.toml").write_text("pixel_window = false\n" + text)
    (tmp_path / "sources.txt").write_text("GLON GLAT\n10.2 -20.3\n")
    run, dust_alm = tomllib.loads(text), hp.map2alm(sky.dust / 10, lmax=64)
    for channel in run["channel"]:
        ghz, nside = channel["frequency"], 32 if channel["file"].startswith("LFI") else 64
        kelvin = 1e-6 * to_maps(sky.cmb_alm + dust_alm * dust_scaling(ghz), nside, channel["fwhm"])
        kelvin += 2e-8 * rng.standard_normal(kelvin.shape)
        if ghz > 500:
            megajansky = kelvin[0] * {545: 58.04, 857: 2.27}[ghz]
            write_like_planck(
                tmp_path / channel["file"],
                {"I_STOKES": megajansky, "HITS": 0 * megajansky},
                "MJy/sr",
            )
        else:
            names = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "IQ_COV", "QQ_COV"]
            columns = dict(zip(names, [*kelvin, *np.ones((4, kelvin.shape[1]))], strict=True))
            write_like_planck(tmp_path / channel["file"], columns, "Kcmb")
    height = np.abs(hp.pix2vec(64, np.arange(12 * 64**2))[2])
    write_like_planck(
        tmp_path / run["mask"]["file"], {"GAL020": height > 0.8, "GAL097": height > 0.03}, ""
    )
    result = needlet_pilc.clean(tmp_path / "run.toml")
    expected = to_maps(sky.cmb_alm, 64, run["fwhm"])
    assert (len(result.channels("T")), len(result.channels("QU"))) == (9, 7)
    kept = result.map[0] > -1e30
    assert 0 < np.count_nonzero(~kept) < 9
    assert relative_error(result.map[0, kept], expected[0, kept]) < 0.1
    assert relative_error(result.map[1:, kept], expected[1:, kept]) < 0.1


def test_the_act_example_on_small_files_in_its_layout(tmp_path):
    text = (ROOT / "examples/act_dr6_planck.toml").read_text()
    # The maps are far coarser than the real ones, so the multipoles shrink too.
    text = re.sub(r"(?m)^(multipoles = \[)(\d+)", lambda m: f"{m[1]}{int(m[2]) // 30}", text)
    text = "pixel_window = false\n" + text.replace("lmax = 8000", "lmax = 80")
    (tmp_path / "run.toml").write_text(text)
    (tmp_path / "sources.txt").write_text("RA DEC\n10.2 -20.3\n")
    grid, rng = geometry((-63, 23), None, degrees=0.75), np.random.default_rng(0)
    edges = {"PA5_f090": (79, 101), "PA5_f150": (135, 165), "PA4_f220": (200, 240)}
    write_act_passbands(tmp_path / "AdvACT_Passbands.h5", **edges)
    ell, model = np.arange(8001), [fits.PrimaryHDU()]
    for channel in tomllib.loads(text)["channel"]:
        alm = channel_alm(channel["frequency"])
        if "file" in channel:
            kelvin = 1e-6 * to_maps(np.array(hp.Rotator(coord="CG").rotate_alm(alm)), 64)
            kelvin += 2e-8 * rng.standard_normal(kelvin.shape)
            columns = dict(zip(["I_STOKES", "Q_STOKES", "U_STOKES"], kelvin, strict=True))
            write_like_planck(tmp_path / channel["file"], columns, "Kcmb")
            beam = hp.gauss_beam(np.radians(7 / 60), 4000)
            fits_table(T=beam, E=beam, B=beam).writeto(tmp_path / channel["beam"])
            wavenumbers = channel["frequency"] / 29.98 * np.linspace(0.9, 1.1, 9)
            model.append(fits_table(WAVENUMBER=wavenumbers, TRANSMISSION=np.ones(9)))
            model[-1].name = channel["bandpass"]["extension"]
            fits.HDUList(model).writeto(tmp_path / channel["bandpass"]["file"], overwrite=True)
            continue
        np.savetxt(tmp_path / channel["beam"], np.c_[ell, 1e-7 * np.exp(-((ell / 4e3) ** 2))])
        sky, cards = car_map(alm, *grid), {"BUNIT": "uK", "FREQ": channel["name"][-4:]}
        for split, ivar in zip(channel["splits"], channel["ivar"], strict=True):
            path = tmp_path / (split["t"] if isinstance(split, dict) else split)
            write_car(path, sky + 0.02 * rng.standard_normal(sky.shape), **cards)
            write_car(tmp_path / ivar, enmap.full(*grid, 2500.0))
    result = needlet_pilc.clean(tmp_path / "run.toml")
    assert set(result.channels("T")) - set(result.channels("QU")) == {"act_pa4_f220"}
    found, expected = enmap.read_map(result.run["fits"]), car_map(components()[0], *grid)
    good = (result.taper() > 0.999) & (found[0] != 0)
    assert np.count_nonzero((result.taper() > 0.999) & ~good) < 9
    for rows in (slice(1), slice(1, 3)):
        assert relative_error(found[rows][:, good], np.asarray(expected)[rows][:, good]) < 0.15


@pytest.mark.parametrize(
    "name", [path.name for path in (ROOT / "examples").iterdir() if path.is_file()]
)
def test_every_example_is_run_by_a_test(name):
    assert any(name in path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))


def test_the_slurm_example_with_mpiexec_in_the_place_of_srun(tmp_path, monkeypatch):
    pytest.importorskip("mpi4py")
    (tmp_path / "srun").write_text('#!/bin/sh\nshift 2\nexec mpiexec -n 3 "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    for name, value in {"SLURM_CPUS_PER_TASK": "1", "NSIDE": "16", "SIMS": "2"}.items():
        monkeypatch.setenv(name, value)
    run = needlet_pilc.simulate(output=tmp_path / "sky", instrument="so_sat", nside=16)
    succeeds(["bash", ROOT / "examples/slurm.sh", run], tmp_path)
    assert needlet_pilc.Study(tmp_path / "study.h5").indices.tolist() == [0, 1]
    assert needlet_pilc.Result(tmp_path / "sky/cleaned.h5").nside == 16
