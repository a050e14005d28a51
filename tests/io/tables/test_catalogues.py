"""The same two sources, as catalogues are written."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from needlet_pilc import InputError
from needlet_pilc.core.errors import Findings
from needlet_pilc.io.tables.catalogues import read_catalogue

SOURCES = np.array([[82.5, 22.25, 6], [202.5, -0.5, 12]])
ROWS = "82.5 22.25 6\n202.5 -0.5 12\n"
CSV, TSV = ROWS.replace(" ", ","), ROWS.replace(" ", "\t")
RADIANS = "".join(f"{a} {b} {r}\n" for a, b, r in SOURCES * [np.pi / 180, np.pi / 180, 1])
DEGREES = "82.5 22.25 0.1\n202.5 -0.5 0.2\n"


def read(path, text=None, frame=None):
    """The sources in degrees and arcmin, their frame, and the codes of the warnings."""
    if text is not None:
        path.write_text(text, "utf-8")
    found = read_catalogue(path, None, frame, findings := Findings())
    colatitude, longitude = np.degrees(found.centres.T)
    sources = np.c_[longitude, 90 - colatitude, 60 * np.degrees(found.radii)]
    return sources, found.frame, [warning.code for warning in findings.warnings]


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        (ROWS, None),
        ("Bright sources,,\n,,\n" + CSV, None),
        ("# positions good to a few arcsec\nRA DEC radius[arcmin]\n" + ROWS, "C"),
        ("# RA and Dec (J2000) are in radians, radii in arcmin\nra dec r\n" + RADIANS, "C"),
        ("name,RA,DEC,r\na,82.5,22.25,6\nb,202.5,-0.5,12\nTotal,285,21.75,18\n", "C"),
        ("// sources near the Galactic plane\n" + ROWS, None),
        ("# Galactic coordinates, radii in degrees\n" + DEGREES, "G"),
        ("# RA_J2000 DEC_J2000 radius\n" + ROWS, "C"),
        ("# _Glon _Glat radius_deg\n" + DEGREES, "G"),
        ("lon(ecliptic) lat r\n" + ROWS, "E"),
        ("Right Ascension (deg),Declination (deg),Radius (')\n" + CSV, "C"),
        ("Galactic longitude  Galactic latitude  radius\n" + ROWS, "G"),
        ("RA (J2000) Dec (J2000) radius\n" + ROWS, "C"),
        ("RA,DEC,radius\ndeg,deg,deg\n" + DEGREES.replace(" ", ","), "C"),
        ("# RA DEC radius\n# rad rad arcmin\n" + RADIANS, "C"),
        ("# [rad] [rad] [arcmin]\n" + RADIANS, None),
        ("# positions in radians\nra dec radius\n" + RADIANS, "C"),
        ("RAJ2000\tDEJ2000\tradius\ndeg\tdeg\tarcmin\n---\t---\t---\n" + TSV, "C"),
        ("Sources above 100 mJy at 150 GHz\nRA DEC RADIUS\n! bright\n" + ROWS, "C"),
        ("RA DEC RADIUS\n" + ROWS.replace(".", ","), "C"),
        ('name,RA,DEC,r\n"Crab, #1",82.5,22.25,6\n,202.5,-0.5,12\n', "C"),
        ('name RA DEC r\nCrab 82.5 22.25 6\n"Cen A" 202.5 -0.5 12\n', "C"),
        ("RA[hour] DEC radius[arcsec]\n5.5 22.25 360\n13.5 -0.5 720\n", "C"),
        ("RA DEC radius\n05:30:00 +22:15:00 6\n13:30:00.0 -00:30:00 12\n", "C"),
        ("RA DEC radius\n5h30m00s 22d15m00s 6'\n13h30m -0d30m 0.2deg\n", "C"),
        ('RAJ2000;DEJ2000;r\n"h:m:s";"d:m:s";\n05 30 00;+22 15 00;6\n13 30.0;-00 30;12\n', "C"),
    ],
)
def test_text_is_read_as_its_headings_say(tmp_path, text, frame):
    sources, *said = read(tmp_path / "a.txt", text)
    np.testing.assert_allclose(sources, SOURCES)
    assert said == [frame, []]


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "ascii.ipac", "votable"])
def test_tables_that_describe_their_columns(tmp_path, kind):
    columns = {"name": ["Crab, M1", "Cen A"], "radius": SOURCES[:, 2] / 60}
    angles = dict(zip(["RA_J2000", "DEC_J2000"], np.radians(SOURCES.T[:2]), strict=True))
    table = Table(columns | angles, units=dict.fromkeys(angles, "rad") | {"radius": "deg"})
    table.write(str(tmp_path / "a"), format=kind)
    sources, *said = read(tmp_path / "a")
    np.testing.assert_allclose(sources, SOURCES)
    assert said == ["C", []]


def test_a_column_of_sky_coordinates_keeps_its_frame(tmp_path):
    places = SkyCoord(*SOURCES.T[:2], unit="deg").fk4
    Table({"place": places, "radius": SOURCES[:, 2]}).write(tmp_path / "a.ecsv")
    np.testing.assert_allclose(read(tmp_path / "a.ecsv")[0], SOURCES, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "frame", "code"),
    [
        ("# ra dec radius\n" + RADIANS, None, "catalogue_unit"),
        ("".join(f"{4 * k} {15 * k - 40} 5\n" for k in range(6)), None, "catalogue_unit"),
        ("# in degrees\n" + DEGREES, None, "catalogue_unit"),
        ("ra dec radius\n" + ROWS, "G", "header_overridden"),
    ],
)
def test_doubtful_units_and_frames_are_warned_of(tmp_path, text, frame, code):
    assert read(tmp_path / "a.txt", text, frame)[2] == [code]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("RA_B1950 DEC_B1950 radius\n" + ROWS, "1950"),
        ("# theta phi radius\n" + RADIANS, "needs the columns RA and DEC"),
        ("RA DEC radius[pixels]\n" + ROWS, "is in 'pixels'"),
        ("05:30:00 22:15:00 6\n", "hours or degrees"),
        ("RA DEC r\n82:30:00 22:15:00 6\n", "hours or degrees"),
        ("RAh RAm DEdeg DEm r\n5 30 22 15 6\n", "the whole angle"),
        ("RA DEC r\n1O.5 n/a 6\n" + ROWS, "not all numbers"),
        ("RA DEC r\n10.5 6\n" + ROWS, "line 2 has 2 cells"),
        ("RA DEC r\ndeg deg\n" + ROWS, "line 2 has 2 cells"),
    ],
)
def test_what_cannot_be_known_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=f"a.txt: .*{words}"):
        read(tmp_path / "a.txt", text)
