"""The two example run files at full size, on simulated files in the layouts of Planck and ACT.

Both see one sky. Planck's files take 11 GB, ACT's coadds 15 GB, and ACT's run 40 GB more.
"""

import re
import tomllib
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

import ducc0
import h5py
import healpy as hp
import numpy as np
from astropy.io import fits
from scipy.ndimage import distance_transform_edt

import needlet_pilc
from needlet_pilc.core.streams import InMemory, Store, spans
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.io.files import write_at
from needlet_pilc.io.maps.wcs import wcs_cards
from needlet_pilc.sky.theory import cmb_spectra
from needlet_pilc.sphere.alm import AlmLayout, FilteredAlm, weighted_sum_of
from needlet_pilc.sphere.discs import Discs
from needlet_pilc.sphere.frames import angles_in, euler_angles
from needlet_pilc.sphere.pixelization import Car, Healpix, Pixelization
from needlet_pilc.sphere.transforms import analyse, synthesize

from .ground import act_band
from .skies import galactic_mask

EXAMPLES = Path(__file__).parents[1] / "examples"
ACT = act_band(0.5)
# By GHz: the white noise of T in uK_CMB arcmin, and for ACT the beam's core in arcmin.
DEPTHS = {28.4: 150, 44.1: 160, 70.4: 210, 100: 77, 143: 33, 217: 47, 353: 150, 545: 800, 857: 2e4}
ACT_BANDS = {90: (14, 2.1), 150: (14, 1.4), 220: (64, 1.0)}
PLANCK_BEAMS = {100: 9.66, 143: 7.22, 217: 4.9, 353: 4.92}
MEGAJANSKY = {545: 58.04, 857: 2.27}
SIDE = 2048  # of the square of pixels on which the result is compared with the truth


def drawn(spectra: np.ndarray, seed: int) -> np.ndarray:
    ell, m = hp.Alm.getlm(spectra.shape[1] - 1)
    alm = np.random.default_rng(seed).standard_normal((3, 2 * ell.size), "f4").view(np.complex64)
    alm[:, m == 0] = alm[:, m == 0].real * 2**0.5
    return alm * np.sqrt(spectra / 2, dtype=np.float32)[:, ell]


@cache
def components(frame: str) -> list[np.ndarray]:
    """T, E and B of the CMB, dust, its change of index, synchrotron and the CMB's finest scales."""
    ell, theory = np.arange(8001), cmb_spectra(4096)
    cmb = np.array([theory[name] for name in ("TT", "EE", "BB")])
    if frame == "C":
        turn = euler_angles("G", "C")
        alms = [
            ducc0.sht.rotate_alm(alm, hp.Alm.getlmax(alm.shape[1]), *turn, nthreads=0)
            for alm in components("G")
        ]
        return [*alms, drawn(cmb[:, -1:] * (ell > 4096) * (4096 / ell.clip(1)) ** 6, 9)]
    grid, layout, alms = Healpix(1024).rings(), AlmLayout(2048), [drawn(cmb, 0)]
    plane = np.repeat(np.float32(1 / (np.abs(np.cos(grid.theta)) + 0.03)), grid.nphi)
    for seed, level in enumerate((10, 0.03, 30), 1):
        alm = drawn(
            level * np.outer([1, 0.01, 0.005], (ell > 1) / (ell + 5.0) ** 2.6)[:, :2049], seed
        )
        with Workspace(2) as workspace:
            for rows, spin in ((alm[:1], 0), (alm[1:], 2)):
                sky = InMemory(np.empty((len(rows), grid.pixels), np.float32))
                synthesize(InMemory(rows), layout, 2048, spin, grid, sky, workspace)
                analyse(
                    InMemory(sky.array * plane), grid, spin, 2048, layout, InMemory(rows), workspace
                )
        alms.append(alm)
    return alms


def observe(
    grid: Pixelization, frame: str, ghz: float | None, beam: np.ndarray, outs: list[Store]
) -> None:
    """Write T, and Q and U if there is a second store. Without `ghz` it is the CMB alone."""
    x = (ghz or 1) / 56.78
    to_cmb = np.expm1(x) ** 2 / (x**2 * np.exp(x))
    dust = to_cmb * (x / 2.5) ** 2.55 * np.expm1(0.34) / np.expm1(0.136 * x)
    others = np.array([dust, dust * np.log(x / 2.5), to_cmb * (x / 0.5) ** -3]) * bool(ghz)
    lmax = beam.size - 1
    with Workspace(2) as workspace:
        for out, rows, spin in zip(outs, (slice(1), slice(1, 3)), (0, 2), strict=False):
            alms = [
                FilteredAlm.of(AlmLayout(hp.Alm.getlmax(alm.shape[1])), InMemory(alm[rows])).up_to(
                    lmax
                )
                for alm in components(frame)
            ]
            sky = weighted_sum_of(alms, [1, *others, 1][: len(alms)]).times(
                beam * grid.window(lmax, spin)
            )
            synthesize(sky, sky.layout, lmax, spin, grid.rings(windowed=True), out, workspace)


def sources() -> np.ndarray:
    """Galactic colatitudes and longitudes."""
    rng = np.random.default_rng(5)
    return np.c_[np.arccos(rng.uniform(-1, 1, 1000)), rng.uniform(0, 2 * np.pi, 1000)]


class Noisy(Store):
    """Adds white noise, and each source as a disc of 10 mK as wide as the beam."""

    def __init__(
        self, out: Store, grid: Pixelization, frame: str, depth: float, fwhm: float
    ) -> None:
        super().__init__(out.components, out.length)
        self.out, self.rings, self.depth = out, grid.rings(), depth * out.components**0.5
        self.discs = Discs(
            angles_in(sources(), "G", frame), np.full(1000, np.radians(fwhm / 120)), grid
        )

    def fill(self, start: int, out: np.ndarray) -> None:
        self.out.fill(start, out)

    def write(self, start: int, values: np.ndarray) -> None:
        span = start, start + values.shape[1]
        rng = np.random.default_rng(
            [start, len(values), round(self.depth), round(self.discs.radii[0] * 1e7)]
        )
        rms = np.float32(np.radians(self.depth / 60) / np.sqrt(self.rings.areas(*span)))
        noise = rms * rng.standard_normal(values.shape, np.float32)
        self.out.write(start, values + noise + 1e4 / len(values) ** 4 * self.discs.read(*span))


def write_table(path: Path, columns: dict[str, np.ndarray], unit: str) -> None:
    """NESTED with one pixel a row, from RING maps or single numbers."""
    size = next(iter(columns.values())).size
    healpix, formats = Healpix.of_size(size), [fits.Column(name, "E", unit) for name in columns]
    header = fits.BinTableHDU.from_columns(formats, nrows=0).header
    header.update(NAXIS2=size, PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=healpix.nside)
    header.update(COORDSYS="GALACTIC", POLCCONV="COSMO", BAD_DATA=-1.6375e30)
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start, stop in spans(size, 1 << 18):
            rings, rows = (
                healpix.ring_of_nested(np.arange(start, stop)),
                np.ones((stop - start, len(columns)), ">f4"),
            )
            for k, values in enumerate(columns.values()):
                rows[:, k] = values[rings] if np.ndim(values) else values
            file.write(rows.data)
        file.write(bytes(-file.tell() % 2880))


def gaussian(fwhm: float, lmax: int) -> np.ndarray:
    return hp.gauss_beam(np.radians(fwhm / 60), lmax)


def write_planck(folder: Path, names: set[str]) -> None:
    run = tomllib.loads((EXAMPLES / "planck_pr3.toml").read_text())
    for channel in (
        c for c in run["channel"] if c["file"] in names and not (folder / c["file"]).exists()
    ):
        ghz, fwhm = channel["frequency"], channel["fwhm"]
        grid = Healpix(1024 if ghz < 90 else 2048)
        maps = [
            InMemory(np.empty((n, grid.size), np.float32)) for n in ((1,) if ghz > 500 else (1, 2))
        ]
        observe(
            grid,
            "G",
            ghz,
            gaussian(fwhm, 2 * grid.nside),
            [Noisy(m, grid, "G", DEPTHS[ghz], fwhm) for m in maps],
        )
        rows = [
            row * np.float32(1e-6 * MEGAJANSKY.get(ghz, 1)) for own in maps for row in own.array
        ]
        columns = dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), rows, strict=False)) | {
            "HITS": 100
        }
        columns |= {
            f"{pair}_COV": 1e-9
            for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")[: 6 if maps[1:] else 1]
        }
        write_table(folder / channel["file"], columns, "MJy/sr" if ghz > 500 else "Kcmb")
    theta, phi = np.degrees(angles_in(sources(), "G", "C")).T
    np.savetxt(folder / "sources.txt", np.c_[phi, 90 - theta], header="RA DEC")


def planck(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    text = (EXAMPLES / "planck_pr3.toml").read_text()
    run = tomllib.loads(text)
    write_planck(folder, {channel["file"] for channel in run["channel"]})
    if not (folder / run["mask"]["file"]).exists():
        depth = galactic_mask(2048)
        rises = {
            f"GAL0{kept}": np.clip((depth + shift) / 0.035, 0, 1)
            for kept, shift in ((70, 0), (97, 0.28))
        }
        write_table(folder / run["mask"]["file"], rises, "")
    (folder / "planck.toml").write_text(text)
    return folder / "planck.toml"


class Image(Store):
    """Some planes of a FITS image of ACT's band, in the IAU's convention."""

    def __init__(self, path: Path, first: int, count: int) -> None:
        super().__init__(count, ACT.size)
        self.path, self.first, self.offset = path, first, len(fits.getheader(path).tostring())

    @staticmethod
    def begin(path: Path, planes: int, unit: str) -> None:
        axes = {"NAXIS": 3, "NAXIS1": ACT.columns, "NAXIS2": ACT.rows, "NAXIS3": planes}
        cards = {"SIMPLE": True, "BITPIX": -32} | axes | wcs_cards(ACT, "C") | {"BUNIT": unit}
        cards |= {"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": 1, "CDELT3": 1} if planes == 3 else {}
        with path.open("wb") as file:
            file.write(fits.Header(cards).tostring().encode())
            file.truncate(file.tell() + -(-4 * planes * ACT.size // 2880) * 2880)

    def fill(self, start: int, out: np.ndarray) -> None:
        raise NotImplementedError

    def write(self, start: int, values: np.ndarray) -> None:
        for first, place, *shape in ACT.pieces(start, start + values.shape[1]):
            piece = values[:, first - start :][:, : shape[0] * shape[1]]
            for plane, rows in enumerate(ACT.flipped(piece, *shape), self.first):
                signed = np.ascontiguousarray(-rows if plane == 2 else rows, ">f4")
                write_at(
                    self.path, self.offset + 4 * (plane * ACT.size + place), signed.view(np.uint8)
                )


def act(folder: Path) -> Path:
    """With each band's coadd in the place of its four splits, which would take 85 GB."""
    folder.mkdir(parents=True, exist_ok=True)
    text = (EXAMPLES / "act_dr6_planck.toml").read_text().replace('"8GB"', '"2.5GB"')
    text = re.sub(
        r"splits = \[[^\n]*\n\s*([^\n]*)set0([^\n]*),\n[^\]]*\]", r"file = \1coadd\2", text
    )
    text = re.sub(r"ivar = \[[^\]]*\]", 'ivar = "ivar.fits"', text)
    channels, ell = tomllib.loads(text)["channel"], np.arange(8001)
    write_planck(folder, {channel["file"] for channel in channels[3:]})
    if not (folder / "ivar.fits").exists():
        Image.begin(folder / "ivar.fits", 1, "uK^-2")
        with Workspace(2) as workspace:
            workspace.copy(
                InMemory(np.broadcast_to(np.float32(1e-3), ACT.size)),
                Image(folder / "ivar.fits", 0, 1),
            )
    model = [fits.PrimaryHDU()]
    with h5py.File(folder / "AdvACT_Passbands.h5", "w") as passbands:
        for channel in channels:
            ghz, file, name = (
                channel["frequency"],
                channel["file"],
                channel["bandpass"]["extension"],
            )
            band = ghz * np.linspace(0.9, 1.1, 21)
            if ghz in PLANCK_BEAMS:
                beam = gaussian(PLANCK_BEAMS[ghz], 4000)
                table = fits.BinTableHDU.from_columns(
                    [fits.Column(f, "D", array=beam) for f in "TEB"]
                )
                table.writeto(folder / channel["beam"], overwrite=True)
                columns = {"WAVENUMBER": band / 29.98, "TRANSMISSION": np.ones(21)}
                model.append(
                    fits.BinTableHDU.from_columns(
                        [fits.Column(k, "D", array=v) for k, v in columns.items()], name=name
                    )
                )
                continue
            passbands[f"{name}/frequencies"], passbands[f"{name}/mean_band"] = (
                band,
                (band / ghz) ** 2,
            )
            depth, fwhm = ACT_BANDS[ghz]
            beam = 0.83 * gaussian(fwhm, 8000) + 0.17 * gaussian(6 * fwhm, 8000)
            np.savetxt(folder / channel["beam"], np.c_[ell, 1e-7 * beam])
            path = folder / (file["t"] if isinstance(file, dict) else file)
            if not path.exists():
                Image.begin(path, 3, "uK")
                planes = [Image(path, 0, 1), Image(path, 1, 2)][
                    : 1 if isinstance(file, dict) else 2
                ]
                observe(ACT, "C", ghz, beam, [Noisy(own, ACT, "C", depth, fwhm) for own in planes])
    fits.HDUList(model).writeto(folder / channels[-1]["bandpass"]["file"], overwrite=True)
    (folder / "act.toml").write_text(text)
    return folder / "act.toml"


def accuracy(result: needlet_pilc.Result) -> Iterator[str]:
    """On a square of pixels away from the Galaxy: how much of the true CMB the map holds, by l."""
    if result.nside:  # one of HEALPix's twelve faces
        grid, frame, y, x = Healpix(2048), "G", *np.mgrid[:SIDE, :SIDE]
        pixels, step = hp.xyf2pix(2048, x, y, 0), hp.nside2resol(2048)
        found = result.read(0, pixels.max() + 1)[:, pixels]
    else:
        row, column, step = 2700, 1200, ACT.steps[0]
        grid = Car(SIDE, SIDE, ACT.per_half_turn, ACT.per_turn, ACT.first_row + row, column)
        frame, pixels = "C", np.arange(SIDE**2).reshape(SIDE, SIDE)
        rows = result.read(row * ACT.columns, (row + SIDE) * ACT.columns)
        found = rows.reshape(3, SIDE, -1)[..., column : column + SIDE]
    true = np.empty((3, grid.size), np.float32)
    observe(grid, frame, None, result.beam("T")[0], [InMemory(true[:1]), InMemory(true[1:])])
    # Sharp edges around the holes would move the largest scales into every range of l.
    clear = distance_transform_edt(found[0] > -1e30) * np.degrees(step) / 0.5
    weight = np.outer(*[np.hanning(SIDE)] * 2) * np.sin(np.pi / 2 * np.minimum(clear, 1)) ** 2
    modes = np.mean(weight**2) ** 2 / np.mean(weight**4)  # the share that the weight leaves
    found, true = np.fft.rfft2(found * weight), np.fft.rfft2(true[:, pixels] * weight)
    ell = 2 * np.pi / step * np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
    for name, rows in (("T", slice(1)), ("Q and U", slice(1, 3))):
        parts = []
        for low, high in pairwise((100, 500, 1000, 1500, 2000, 3000)):
            ours, theirs = (own[rows][:, (ell >= low) & (ell < high)] for own in (found, true))
            power = np.vdot(theirs, theirs).real
            error = np.linalg.norm(ours - theirs) / np.sqrt(2 * modes * power * ours.size)
            parts.append(f"{np.vdot(theirs, ours).real / power:.3f} +- {error:.3f} from l = {low}")
        yield f"CMB found over true, {name}: " + ", ".join(parts)
