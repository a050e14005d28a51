"""Runs the code blocks of the tutorials, and checks the figures that their pages quote.

A `toml` block is written to the file that its first line names, and `sh` and `python` blocks are
run. A `text` block quotes lines that the block before it prints. A figure in bold must be in such a
quotation, and each picture must be one that the code has drawn.
"""

import argparse
import io
import os
import re
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_LARGEST_PICTURE = 150_000  # bytes


class TutorialError(Exception):
    """A page says something that its code does not bear out."""


def agrees(quoted: str, printed: str) -> bool:
    """The same words and whole numbers. The last decimal may be off by one, as rounding differs."""
    if _NUMBER.sub("#", quoted).split() != _NUMBER.sub("#", printed).split():
        return False
    for ours, theirs in zip(_NUMBER.findall(quoted), _NUMBER.findall(printed), strict=True):
        decimals = len(ours.partition(".")[2])
        if abs(float(ours) - float(theirs)) > (1.5 * 10.0**-decimals if decimals else 0):
            return False
    return True


def _shell(commands: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise TutorialError(f"these commands failed:\n{commands}{done.stderr}")
    return done.stderr + done.stdout


def run_page(page: str) -> None:
    """Run a page's blocks in the current folder, and compare what they print with the page."""
    names: dict[str, object] = {}
    printed, figures = "", set()
    for language, text in _BLOCK.findall(page):
        if language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "sh":
            printed = _shell(text)
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
                exec(text, names)
            printed = output.getvalue()
        elif language == "text":
            figures.update(_NUMBER.findall(text))
            for line in filter(None, text.splitlines()):
                if not any(agrees(line, other) for other in printed.splitlines()):
                    raise TutorialError(f"the page quotes\n{line}\nbut its code prints\n{printed}")
        else:
            raise TutorialError(f"a block of {language} cannot be run")
    for bold in re.findall(r"\*\*(.+?)\*\*", _BLOCK.sub("", page), re.DOTALL):
        if not figures.issuperset(_NUMBER.findall(bold)):
            raise TutorialError(f"'{bold}' is not among the figures that the code prints")


def check_pictures(page: str, *, replace: bool) -> None:
    for target in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page):
        kept, drawn = DOCS / target, Path(Path(target).name)
        if not drawn.exists():
            raise TutorialError(f"the code does not draw {drawn}")
        if replace:
            # A palette makes the file a third of the size. This method keeps rare colours, such as
            # the ends of a colour bar.
            picture = Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE)
            picture.save(kept, optimize=True)
        if kept.stat().st_size > _LARGEST_PICTURE:
            raise TutorialError(f"{target} is larger than {_LARGEST_PICTURE} bytes")


def missing_maps(page: str, sky: str | None) -> list[str]:
    """The public maps that the page reads, and that are not in the folder `sky`."""
    names = sorted(set(re.findall(r"real/[\w.]+\.fits", page)))
    return [name for name in names if not (sky and Path(sky, name).is_file())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: all tutorials")
    parser.add_argument("--pictures", action="store_true", help="replace the manual's pictures")
    options = parser.parse_args()
    os.environ["MPLBACKEND"] = "agg"
    if sky := os.environ.get("NEEDLET_PILC_SKY"):
        sky = os.environ["NEEDLET_PILC_SKY"] = str(Path(sky).resolve())
    for path in options.pages or sorted(DOCS.glob("tutorial-*.md")):
        page = path.read_text()
        if missing := missing_maps(page, sky):
            print(f"{path.name}: skipped, since NEEDLET_PILC_SKY's folder lacks {missing[0]}")
            continue
        try:
            with TemporaryDirectory() as folder, chdir(folder):
                run_page(page)
                check_pictures(page, replace=options.pictures)
        except TutorialError as error:
            sys.exit(f"{path.name}: {error}")
        print(f"{path.name}: runs, and prints the figures that it quotes")


if __name__ == "__main__":
    main()
