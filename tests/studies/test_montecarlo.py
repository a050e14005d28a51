"""Studies against NumPy and healpy, on the maps that `simulate` writes."""

import runpy
import shutil
import sys
from contextlib import contextmanager
from itertools import pairwise, product
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from skies import to_alm

import needlet_pilc
from needlet_pilc import InputError, PilcWarning, Study, montecarlo, plots, report, simulate
from needlet_pilc.core.progress import Progress
from needlet_pilc.pages.figures import new_figure
from needlet_pilc.sky.theory import cmb_spectra
from needlet_pilc.sphere.beams import pixel_window

ROOT = Path(__file__).parents[2]
GHZ, DEPTHS = (40, 90, 150, 220, 340), (60, 20, 20, 40, 150)
METHODS, COVARIANCES = ("pilc", "prilc", "quilc"), ("real", "ideal")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


@pytest.fixture(scope="module")
def sky(folder):
    np.savetxt(folder / "table.txt", np.column_stack([GHZ, np.full(5, 100), DEPTHS]))
    return {"instrument": folder / "table.txt", "nside": 16, "fwhm": 150, "seed": 7, "r45": 2}


@pytest.fixture(scope="module")
def written(folder, sky):
    """Simulations 0 to 2 as files, and the channels that name them."""
    for index in range(3):
        simulate(sky, output=folder / f"sky{index:02d}", index=index, temperature=False)
    endings = {"file": "", "foreground_file": "_foregrounds", "noise_file": "_noise"}
    return [
        {"name": f"{ghz}GHz", "fwhm": 150}
        | {key: f"{folder}/sky{{sim:02d}}/{ghz}GHz{end}.fits" for key, end in endings.items()}
        for ghz in GHZ
    ]


@pytest.fixture(scope="module")
def study(folder, sky):
    return montecarlo(sky, output=folder / "study.h5", sims=3)


def read_parts(folder):
    def read(ending):
        return np.array([hp.read_map(folder / f"{g}GHz{ending}.fits", (0, 1), float) for g in GHZ])

    parts = {"total": read(""), "foregrounds": read("_foregrounds"), "noise": read("_noise")}
    return parts | {"residual": parts["foregrounds"] + parts["noise"]}


def plain_weights(method, maps):
    def least_variance(covariance):
        solved = np.linalg.solve(covariance, np.ones(len(covariance)))
        return solved / solved.sum()

    if method == "quilc":
        return np.array([least_variance(x @ x.T) for x in maps.swapaxes(0, 1)])
    p = maps[:, 0] + 1j * maps[:, 1]
    return least_variance(p.conj() @ p.T if method == "pilc" else (p.conj() @ p.T).real)


def combined(weights, maps):
    if weights.ndim == 2:
        return np.einsum("sk,ksp->sp", weights.real, maps)
    p = weights @ (maps[:, 0] + 1j * maps[:, 1])
    return np.array([p.real, p.imag])


def assert_same(one, other, rows=slice(None)):
    """All that `one` records, up to the rounding of float32 maps."""
    for method, covariance in product(one.methods, one.covariances):
        np.testing.assert_allclose(
            one.weights(method, covariance), other.weights(method, covariance)[rows], atol=1e-4
        )
        for part in one.parts("variance"):
            found, expected = (s.variance(method, covariance, part) for s in (one, other))
            np.testing.assert_allclose(found, expected[rows], rtol=1e-3)
        for part in one.parts("spectra"):
            found, expected = (s.spectra(method, covariance, part)["BB"] for s in (one, other))
            np.testing.assert_allclose(found, expected[rows], rtol=1e-3, atol=1e-4 * expected.max())


class Steps(Progress):
    """Lists the simulations' steps, and presses Ctrl-C after `limit` of them."""

    def __init__(self, limit=None):
        self.seen, self.limit = [], limit

    @contextmanager
    def stage(self, name, _):
        def advance(step):
            self.seen += [step] * (name == "Simulations")
            if len(self.seen) == self.limit:
                raise KeyboardInterrupt

        yield advance


@pytest.mark.usefixtures("written")
@pytest.mark.parametrize(("method", "covariance"), list(product(METHODS, COVARIANCES)))
def test_weights_and_variances_are_those_of_the_maps(method, covariance, study, folder):
    kept = hp.read_map(folder / "sky02" / "mask.fits") > 0
    parts = {name: maps[..., kept] for name, maps in read_parts(folder / "sky02").items()}
    weights = plain_weights(method, parts["total" if covariance == "real" else "residual"])
    np.testing.assert_allclose(study.weights(method, covariance)[2], weights, atol=1e-5)
    for part, maps in parts.items():
        expected = 2 * np.mean(combined(weights, maps) ** 2)
        assert study.variance(method, covariance, part)[2] == pytest.approx(expected, rel=1e-4)
    p = parts["total"][:, 0] + 1j * parts["total"][:, 1]
    plus, minus = study.channel_covariance()
    np.testing.assert_allclose(plus[2] + 1j * minus[2], p.conj() @ p.T / kept.sum(), rtol=1e-5)


@pytest.mark.usefixtures("written")
def test_whole_sky_spectra_are_those_of_the_cleaned_maps(sky, folder, tmp_path):
    edges = [2, 5, 12, 25]
    whole = montecarlo(sky, output=tmp_path / "s.h5", sims=1, sky_fraction=1, edges=edges)
    transfer = hp.gauss_beam(np.radians(2.5), 32, pol=True)[:, 1] * pixel_window(16, 32, 2)
    for method, part in product(METHODS, ("total", "foregrounds", "noise")):
        e, b = to_alm(combined(whole.weights(method)[0], read_parts(folder / "sky00")[part]))
        for name, spectrum in zip(("EE", "BB", "EB"), hp.alm2cl([e, b]), strict=True):
            expected = [(spectrum / transfer**2)[low:high].mean() for low, high in pairwise(edges)]
            found = whole.spectra(method, part=part)[name][0]
            np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def test_cut_sky_spectra_average_to_the_cmb_and_the_noise(sky, tmp_path):
    keys = {"nside": 32, "foregrounds": [], "r": 0.3, "methods": "prilc", "covariances": "ideal"}
    many = montecarlo(sky, output=tmp_path / "s.h5", sims=20, spectra="total,noise", **keys)
    ell = np.arange(65)
    white = 1 / np.sum(np.radians(np.array(DEPTHS) / 60) ** -2.0)
    transfer = hp.gauss_beam(np.radians(100 / 60), 64, pol=True)[:, 1] * pixel_window(32, 64, 2)
    noise = np.array([(white / transfer**2)[ell[a:b]].mean() for a, b in pairwise(many.edges)])
    for name in ("EE", "BB"):
        for part, expected in (("noise", noise), ("total", noise + many.theory(0.3)[name])):
            found = many.spectra("prilc", part=part)[name]
            assert (np.abs(found.mean(0) - expected) < 4 * found.std(0) / 20**0.5).all()


def test_sigma_r_is_that_of_the_fisher_matrix(study):
    foreground, noise = (
        study.spectra("pilc", part=part)["BB"].mean(axis=0).clip(0)
        for part in ("foregrounds", "noise")
    )
    with h5py.File(study.path) as file:
        modes, lensing, tensor = (
            file["bins/modes"][:],
            file["bins/scalar"][1],
            file["bins/tensor"][1],
        )
    slopes = np.array([tensor, foreground]) / (lensing + noise + foreground)
    fisher = (slopes * modes / 2) @ slopes.T
    assert study.sigma_r("pilc") == pytest.approx(np.linalg.inv(fisher)[0, 0] ** 0.5)


@pytest.mark.parametrize(
    ("keys", "change"), [({"r45": 7}, {"r45": 5}), ({"foregrounds": []}, {"foregrounds": 0})]
)
def test_refitting_equals_simulating_anew(keys, change, study, sky, tmp_path):
    other = montecarlo(sky, output=tmp_path / "s.h5", sims=3, spectra=[], **keys)
    for method, covariance in product(METHODS, COVARIANCES):
        weights, variances = study.refit(method, covariance, **change)
        np.testing.assert_allclose(weights, other.weights(method, covariance), atol=1e-4)
        np.testing.assert_allclose(variances["total"], other.variance(method, covariance), 1e-4)


def test_a_simulation_depends_on_its_index_alone(study, sky, tmp_path):
    last = montecarlo(sky, output=tmp_path / "s.h5", first=2, sims=1, methods="prilc", threads=1)
    assert last.indices.tolist() == [2]
    np.testing.assert_array_equal(last.weights("prilc"), study.weights("prilc")[2:])
    assert len(set(study.variance("prilc"))) == 3


def test_the_engine_gives_what_the_fast_way_does(study, sky, tmp_path):
    keys = {"sims": 1, "methods": "pilc,quilc", "clean": {"whiten": False}}
    slow = montecarlo(sky, output=tmp_path / "s.h5", **keys)
    assert_same(slow, study, slice(1))
    with pytest.raises(InputError, match="holds no covariances"):
        slow.refit("pilc")


@pytest.mark.parametrize("domain", ["needlet", "harmonic"])
def test_other_domains_give_what_clean_does(domain, sky, tmp_path):
    native = {key: value for key, value in sky.items() if key != "fwhm"}
    keys = {"domain": domain, "methods": "ebilc", "covariances": "real", "spectra": "total"}
    one = montecarlo(native, output=tmp_path / "s.h5", sims=1, adaptive=True, **keys)
    run = simulate(native, output=tmp_path / "sky", components=[], temperature=False)
    run.write_text(run.read_text().replace("needlet", domain).replace('"pilc"', '"ebilc"'))
    cleaned = needlet_pilc.clean(run).map[:, hp.read_map(run.with_name("mask.fits")) > 0]
    assert one.variance("ebilc")[0] == pytest.approx(2 * np.mean(cleaned**2), rel=1e-4)
    np.testing.assert_allclose(one.weights("ebilc").sum(axis=-1), 1, atol=1e-6)
    weights = one.weights("ebilc")
    by_scale = weights.reshape(1, -1, 2, len(GHZ))
    np.testing.assert_array_equal(one.mean_weights("ebilc"), by_scale.mean(axis=(1, 2)))
    if domain == "needlet":
        bands = len(needlet_pilc.Result(run.with_name("cleaned.h5")).windows())
        assert weights.shape == (1, *[bands] * (bands > 1), 2, len(GHZ))
    assert "<img" in report(one.path, tmp_path / "s.html").read_text()


def test_the_users_files_give_what_the_built_in_skies_do(study, written, folder, tmp_path):
    keys = {"channel": written, "mask": folder / "sky00" / "mask.fits", "methods": "pilc"}
    assert_same(montecarlo(output=tmp_path / "s.h5", first=1, sims=2, **keys), study, slice(1, 3))


def test_fixed_weights_are_not_fitted_again(written, folder, clean, tmp_path):
    first = [{"file": t["file"].format(sim=0), "name": t["name"], "fwhm": 150} for t in written]
    result = clean(first, domain="pixel")
    keys = {"channel": written[::-1], "weights": result.path, "spectra": []}
    fixed = montecarlo(output=tmp_path / "s.h5", sims=2, **keys)
    assert (fixed.methods, fixed.covariances) == (["pilc"], ["fixed"])
    assert fixed.channels == result.channels()
    np.testing.assert_array_equal(fixed.weights("pilc"), [result.weights()] * 2)
    for part, maps in read_parts(folder / "sky01").items():
        expected = 2 * np.mean(combined(result.weights(), maps) ** 2)
        assert fixed.variance("pilc", part=part)[1] == pytest.approx(expected, rel=1e-4)


def test_a_users_mask_and_fixed_weights_serve_built_in_skies(study, written, sky, folder, clean):
    cut = hp.read_map(folder / "sky00" / "mask.fits")
    finer = {"file": 3 * hp.ud_grade(cut, 32, order_out="NESTED"), "ordering": "NESTED"}
    keys = {"output": folder / "other.h5", "sims": 1, "force": True}
    assert_same(montecarlo(sky, mask=finer, methods="pilc", **keys), study, slice(1))
    first = [{"file": t["file"].format(sim=0), "name": t["name"], "fwhm": 150} for t in written]
    result = clean(first, domain="pixel", mask=cut)
    fixed = montecarlo(sky, weights=result.path, **keys)
    np.testing.assert_allclose(fixed.variance("pilc"), study.variance("pilc")[:1], rtol=1e-4)
    with pytest.raises(InputError, match="fitted with 150"):
        montecarlo(sky, weights=result.path, fwhm=120, **keys)


def test_a_sky_with_gaps_needs_a_mask_that_hides_them(tmp_path):
    maps = np.random.default_rng(0).standard_normal((2, 2, 12 * 32**2))
    height = hp.pix2vec(32, np.arange(12 * 32**2))[2]
    for k, values in enumerate(maps):
        np.save(tmp_path / f"0-{k}.npy", np.where(height > -0.3, values, np.nan))
    channels = [{"file": tmp_path / f"{{sim}}-{k}.npy", "unit": "uK_CMB"} for k in range(2)]
    keys = {"channel": channels, "sims": 1, "methods": "prilc", "output": tmp_path / "s.h5"}
    keys |= {"mask": 1.0 * (height > -0.3), "apodize": 25, "edges": [20, 60]}
    with pytest.raises(needlet_pilc.PilcError, match="a `mask` that hides them"):
        montecarlo(keys, mask=1.0 * (height > -0.9))
    pure = montecarlo(keys, purify=True, clean={"pixel_window": False})
    assert pure.variance("prilc")[0] == pytest.approx(1, rel=0.05)
    assert pure.spectra("prilc")["BB"].item() == pytest.approx(hp.nside2pixarea(32) / 2, rel=0.2)


def test_a_study_masks_first_in_its_channels_frame_whatever_purify_says(tmp_path):
    rng, height = np.random.default_rng(1), hp.pix2vec(16, np.arange(12 * 16**2))[2]
    maps = rng.standard_normal((2, 2, height.size))
    for index, k in product(range(2), range(2)):
        np.save(tmp_path / f"{index}-{k}.npy", maps[k] * (1 + 1000 * index * (height < -0.4)))
    channels = [
        {"file": tmp_path / f"{{sim}}-{k}.npy", "unit": "uK_CMB", "frame": "G"} for k in "01"
    ]
    keys = {"channel": channels, "sims": 2, "methods": "prilc", "output": tmp_path / "s.h5"}
    mask = 1.0 * (height > -0.4)
    found = [
        montecarlo(keys, mask=mask, purify=p, force=True).spectra("prilc")["BB"]
        for p in (False, True)
    ]
    np.testing.assert_allclose(np.vstack(found), [found[0][0]] * 4, rtol=1e-4)
    keys |= {"sims": 1, "domain": "harmonic", "clean": {"frame": "C"}, "output": tmp_path / "t.h5"}
    stated = montecarlo(keys, mask={"file": mask, "frame": "G"}).spectra("prilc")["BB"]
    keys |= {"weights": tmp_path / "w.h5", "output": tmp_path / "u.h5"}
    del keys["methods"], keys["domain"], keys["clean"]
    first = [table | {"file": str(table["file"]).format(sim=0)} for table in channels]
    run = {"method": "prilc", "domain": "harmonic", "frame": "C", "channel": first}
    needlet_pilc.clean(run | {"output": keys["weights"], "mask": {"file": mask, "frame": "G"}})
    unstated = montecarlo(keys, mask=mask)
    assert any("in the channels', which is galactic" in text for text in unstated.warnings)
    np.testing.assert_allclose(unstated.spectra("prilc")["BB"], stated, rtol=1e-3)


def test_a_study_of_temperature_is_that_of_the_maps(sky, tmp_path):
    edges, keys = [2, 5, 12, 25], sky | {"sky_fraction": 1}
    found = montecarlo(keys, output=tmp_path / "s.h5", sims=1, temperature=True, edges=edges)
    made = simulate(keys)
    parts = {"total": made.maps(), "foregrounds": made.maps("foregrounds")}
    parts |= {"noise": made.maps("noise")}
    parts = {name: np.array([*maps.values()], float)[:, 0] for name, maps in parts.items()}
    parts["residual"] = parts["foregrounds"] + parts["noise"]
    transfer = hp.gauss_beam(np.radians(2.5), 32) * pixel_window(16, 32, 0)
    for covariance, fitted in (("real", "total"), ("ideal", "residual")):
        weights = found.weights("ilc", covariance)[0].real
        # The engine may leave the dipoles out of the fit, and this sky has next to none.
        solved = np.linalg.solve(np.cov(parts[fitted]), np.ones(len(GHZ)))
        np.testing.assert_allclose(weights, solved / solved.sum(), atol=2e-3)
        for part, maps in parts.items():
            expected = np.var(weights @ maps)
            assert found.variance("ilc", covariance, part)[0] == pytest.approx(expected, rel=1e-3)
        spectrum = hp.anafast(weights @ parts["total"], lmax=32) / transfer**2
        expected = [spectrum[low:high].mean() for low, high in pairwise(edges)]
        np.testing.assert_allclose(found.spectra("ilc", covariance)["TT"][0], expected, rtol=2e-3)
    theory = [cmb_spectra(32)["TT"][low:high].mean() for low, high in pairwise(edges)]
    np.testing.assert_allclose(found.theory()["TT"], theory, rtol=0.02)
    with pytest.raises(InputError, match="needs BB"):
        found.sigma_r("ilc")


def test_fixed_weights_of_both_fields_serve_a_study_of_either(sky, clean, tmp_path):
    made = simulate(sky, components=[])
    result = clean(made["channel"], method=["ilc", "pilc"], domain="pixel")
    keys = sky | {"weights": result.path, "sims": 1, "spectra": []}
    cleaned = result.map[:, made.mask > 0].astype(float)
    of_t = montecarlo(keys, output=tmp_path / "t.h5", temperature=True)
    assert of_t.variance("ilc")[0] == pytest.approx(cleaned[0].var(), rel=1e-4)
    np.testing.assert_array_equal(of_t.weights("ilc")[0], result.weights(field="T"))
    of_p = montecarlo(keys, output=tmp_path / "p.h5")
    assert of_p.variance("pilc")[0] == pytest.approx(2 * np.mean(cleaned[1:] ** 2), rel=1e-4)


def test_a_study_of_a_patch_measures_what_clean_leaves_inside_the_taper(sky, tmp_path):
    keys = sky | {"nside": 32, "patch": (30, -60, 45)}
    fit = {"domain": "needlet", "adaptive": True, "methods": "pilc", "covariances": "real"}
    found = montecarlo(keys, output=tmp_path / "s.h5", sims=1, **fit)
    made = simulate(keys, temperature=False, components=[])
    result = needlet_pilc.clean(made | {"output": tmp_path / "cmb.h5"})
    radius = np.radians(45 - 5) - 2 * hp.nside2resol(32)
    inside = hp.query_disc(32, hp.ang2vec(30, -60, lonlat=True), radius)
    inside = inside[made.mask[inside] > 0]
    assert (result.taper()[inside] > 0.999).all()
    expected = 2 * np.mean(result.map[:, inside] ** 2)
    assert found.variance("pilc")[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("ell", [(4, 13), (4, 29), (5, 125), (10, 990), (3, 4000), (300, 400)])
def test_the_labels_of_the_multipoles_do_not_overlap(ell, study, monkeypatch):
    monkeypatch.setattr(Study, "ell", np.geomspace(*ell, study.ell.size))
    figure = new_figure(3.6, 3)
    axes = plots.study_spectra(study, "BB", figure.add_subplot())
    axes.set(yscale="linear", yticks=[], ylabel="")  # mathematics is slow to typeset
    figure.draw_without_rendering()
    low, high = axes.get_xlim()
    labels = [t for t in axes.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_an_interrupted_study_goes_on(study, sky, tmp_path):
    keys = sky | {"output": tmp_path / "s.h5", "sims": 3}
    with pytest.raises(KeyboardInterrupt):
        montecarlo(keys, progress=Steps(limit=2))
    assert not keys["output"].exists()
    with pytest.raises(InputError, match="the bins reach"):
        montecarlo(keys, edges=[2, 900])
    resumed = montecarlo(keys, progress=(steps := Steps()))
    assert ["kept" in step for step in steps.seen] == [True, True, False]
    np.testing.assert_array_equal(resumed.weights("pilc"), study.weights("pilc"))
    assert_same(resumed, study)
    assert [path.name for path in tmp_path.iterdir()] == ["s.h5"]


def test_records_of_other_settings_are_not_taken_over(study, sky, tmp_path):
    keys = sky | {"output": tmp_path / "s.h5", "sims": 1}
    with pytest.raises(KeyboardInterrupt):
        montecarlo(keys, r45=9, progress=Steps(limit=1))
    assert_same(montecarlo(keys), study, slice(1))


def test_a_failed_simulation_spares_the_rest(written, folder, command, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    lines = ['output = "s.h5"', "sims = 3", 'methods = ["pilc"]', "spectra = []"]
    for table in written:
        lines += ["[[channel]]", f'file = "sky{{sim:02d}}/{table["name"]}.fits"']
    (tmp_path / "s.toml").write_text("\n".join(lines))
    broken = tmp_path / "sky00" / "90GHz.fits"
    whole = broken.read_bytes()
    broken.write_bytes(whole[:9000])
    done = command("montecarlo", tmp_path / "s.toml")
    assert done.returncode == 1
    assert "simulation 0 failed" in done.stderr
    assert "Traceback" not in done.stderr
    with pytest.warns(PilcWarning, match="simulation 0 failed"):
        partial = montecarlo(tmp_path / "s.toml")
    assert partial.indices.tolist() == [1, 2]
    assert "90GHz.fits" in partial.failures[0]
    assert "90GHz.fits" in report(partial.path, tmp_path / "s.html").read_text()
    broken.write_bytes(whole)
    mended = montecarlo(tmp_path / "s.toml", progress=(steps := Steps()))
    assert [step for step in steps.seen if "kept" not in step] == ["simulation 0"]
    assert (mended.indices.tolist(), mended.failures) == ([0, 1, 2], {})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sims": 0}, "sims"),
        ({"methods": "pilc,ilc"}, "mixes temperature and polarization"),
        ({"methods": "pilc,nilc"}, "'nilc' is not known"),
        ({"methods": "pilc", "temperature": True}, "use ilc or itf"),
        ({"weights": "absent.h5", "adaptive": True}, "`adaptive`: of no use"),
        ({"patch": 5}, "nothing further in"),
        ({"clean": {"method": "pilc"}}, "which the study sets"),
        ({"clean": {"whitten": True}}, "did you mean 'whiten'"),
        ({"weights": "absent.h5"}, "no such file"),
        ({"weights": "absent.h5", "methods": "pilc"}, "of no use with fixed"),
        ({"mask": "absent.fits"}, "no such file"),
        ({"channel": [{"file": "a.fits"}] * 2}, "same in every simulation"),
        ({"channel": [{"file": "a{sim}.fits"}] * 2}, "a0.fits: no such file"),
        ({"channel": [{"file": "a{sim}.fits"}] * 2, "seed": 1}, "only for built-in"),
        ({"channel": [{"file": "a{sim}.fits"}] * 2, "covariances": "ideal"}, "foreground_file"),
        ({"channel": [{"file": "a{sim}", "noise_file": "n"}, {"file": "b{sim}"}]}, "or for none"),
        ({"memory": "50MB"}, "would do"),
    ],
)
def test_bad_keys_are_refused_and_leave_nothing(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        montecarlo({"output": tmp_path / "s.h5", "sims": 2} | keys)
    assert not list(tmp_path.iterdir())


def test_an_input_is_never_the_output(written, folder):
    with pytest.raises(InputError, match="both an input and an output"):
        montecarlo(output=folder / "sky01" / "90GHz_noise.fits", sims=2, channel=written)


def test_the_frozen_study_opens_and_its_seed_still_gives_it(tmp_path):
    frozen = Study(ROOT / "io" / "samples" / "study-v1.h5")
    assert frozen.channels == ["27GHz", "39GHz", "93GHz", "145GHz", "225GHz", "280GHz"]
    assert frozen.weights("quilc", "ideal").shape == (2, 2, 6)
    np.testing.assert_allclose(frozen.refit("pilc", "ideal")[0], frozen.weights("pilc"), atol=1e-6)
    # It was made when the depths of `so_sat` in temperature stood for those of Q and U.
    table = tmp_path / "instrument.txt"
    table.write_text("27 91 35\n39 63 21\n93 30 2.6\n145 17 3.3\n225 11 6.3\n280 9 16\n")
    assert_same(montecarlo(frozen.settings, instrument=table, output=tmp_path / "s.h5"), frozen)
    page = report(frozen.path, tmp_path / "s.html").read_text()
    assert page.count("<img") == 3
    assert f"{frozen.sigma_r('pilc'):.2e}" in page


def test_the_frozen_study_of_temperature_opens_and_its_seed_still_gives_it(tmp_path):
    frozen = Study(ROOT / "io" / "samples" / "study-v2.h5")
    assert (frozen.field, frozen.indices.tolist()) == ("T", [0, 2])
    # Its noise is high, so that the weights do not amplify how each processor rounds.
    again = montecarlo(frozen.settings, first=2, sims=1, output=tmp_path / "s.h5")
    np.testing.assert_allclose(again.weights("ilc"), frozen.weights("ilc")[1:], atol=1e-4)
    np.testing.assert_allclose(again.spectra("ilc")["TT"], frozen.spectra("ilc")["TT"][1:], 1e-3)
    page = report(frozen.path, tmp_path / "s.html").read_text()
    assert "Weights fitted with the CMB" in page
    assert "variance of T" in page
    assert "sigma(r)" not in page


def test_other_files_are_not_taken_for_studies(study, tmp_path):
    later = shutil.copy(study.path, tmp_path / "later.h5")
    for attribute, value, message in (("format_version", 3, "upgrade"), ("format", "x", "not a")):
        with h5py.File(later, "r+") as file:
            file.attrs[attribute] = value
        with pytest.raises(InputError, match=message):
            Study(later)


def test_the_paper_example_runs_small(tmp_path, monkeypatch, capsys):
    options = ["--nside", "16", "--sims", "3", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["paper.py", *options])
    runpy.run_path(str(ROOT / "examples" / "paper.py"), run_name="__main__")
    claims = capsys.readouterr().out.splitlines()[2:]
    assert len(claims) == 16
    assert (
        f"{Study(tmp_path / 'study.h5').variance('pilc', 'ideal', 'residual').mean():.6f}"
        in claims[0]
    )
    assert len(list(tmp_path.glob("*.png"))) == 6


def test_the_paper_example_takes_a_real_galaxy(public, tmp_path, monkeypatch, capsys):
    dust, synchrotron = (public(f"pysm/{n}GHz.fits") for n in ("dust_d1_353", "synch_s1_30"))
    options = ["--nside=16", "--sims=3", f"--output={tmp_path}"]
    monkeypatch.setattr(
        sys, "argv", ["paper.py", *options, f"--dust={dust}", f"--synchrotron={synchrotron}"]
    )
    runpy.run_path(str(ROOT / "examples" / "paper.py"), run_name="__main__")
    assert len(capsys.readouterr().out.splitlines()[2:]) == 16
    assert {"dust", "synchrotron", "mask"} <= Study(tmp_path / "study.h5").settings.keys()
