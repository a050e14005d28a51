"""Draws docs/images/cleaned.png: a simulated channel, the cleaned map, and the true CMB."""

import tempfile
from pathlib import Path

import healpy
from PIL import Image

import needlet_pilc
from needlet_pilc.pages.figures import new_figure, page_style, unit_label
from needlet_pilc.pages.pictures import Picture, symmetric_limits
from needlet_pilc.reporting.drawing import sky_picture
from needlet_pilc.sphere.projection import View

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "cleaned.png"
SKY = {"instrument": "litebird", "nside": 64, "fwhm": 120, "seed": 1, "temperature": False}


def main() -> None:
    """Simulate, clean and draw."""
    with tempfile.TemporaryDirectory() as folder:
        run = needlet_pilc.simulate(SKY, output=folder, components=[])
        maps = {
            "140 GHz, one of 15 channels": healpy.read_map(run.with_name("140GHz.fits")),
            "Cleaned": needlet_pilc.clean(run).map[0],
            "True CMB": healpy.read_map(run.with_name("cmb.fits")),
        }
    with page_style():
        figure = new_figure(10, 2.5)
        limits = symmetric_limits(maps["True CMB"])
        for ax, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
            own = symmetric_limits(values) if "GHz" in title else limits
            image, inside = View().picture(values, 221)
            sky_picture(ax, Picture(title, f"Q [{unit_label('uK_CMB')}]", image, own, inside))
        figure.savefig(PICTURE, dpi=120)
    # A palette makes the file a third of the size.
    Image.open(PICTURE).convert("RGB").quantize(128).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
