"""What a check of a result concludes."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from html import escape
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..io.files import check_output, replacing, writing
from ..io.page_files import generator_tag
from .pictures import Picture


class Level(IntEnum):
    """From the least worrying to the most. A note is neither good nor bad, or was not measured."""

    GOOD = 0
    NOTE = 1
    CAUTION = 2
    PROBLEM = 3


@dataclass(frozen=True)
class Verdict:
    """A plain answer, and the measurement behind it."""

    topic: str
    level: Level
    answer: str
    evidence: str = ""


_DOTS_PER_INCH = 110
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.7em; margin-bottom: .3em }
h2 { font-size: 1.3em; border-bottom: 1px solid #ccc; margin-top: 1.8em }
nav a { color: #0072B2; margin-right: 1.2em; display: inline-block }
figure { margin: 1.2em 0 } img { max-width: 100%; height: auto }
figcaption { color: #555; font-size: .92em }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em 1.4em .2em 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e4e4e4; min-width: 4em }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .4em .8em }
.verdict { border-left: 6px solid; padding: .4em .8em; margin: .5em 0 }
.verdict span { display: block; color: #444; font-size: .92em }
.verdict i { font-style: normal; font-weight: bold; float: right; margin-left: 1em }
.good { border-color: #009E73; background: #edf8f4 }
.note { border-color: #888; background: #f4f4f4 }
.caution { border-color: #E69F00; background: #fdf6e6 }
.problem { border-color: #C1272D; background: #fcecec }
.pictures { display: grid; gap: 1em 1.5em; text-align: center; font-size: .92em; margin: .4em 0 }
.frame { display: flex; justify-content: center; margin: .2em 0 .4em }
.frame img { width: 100%; min-width: 0; max-height: 440px; object-fit: contain }
.names { display: grid; align-items: center; text-align: right; white-space: nowrap;
  font-size: .7em; line-height: 1; padding-right: .4em }
.names + img { image-rendering: pixelated; width: 240px }
.bar { width: 70%; height: .7em; margin: auto }
.ticks { display: flex; justify-content: space-between; width: 76%; margin: auto; font-size: .9em }
"""


class Page:
    """Collects sections, text, tables and figures in order. `command` is the one that makes it."""

    def __init__(self, title: str, command: str = "report") -> None:
        self.title, self._command = title, command
        self._sections: list[str] = []
        self._parts: list[str] = []

    def section(self, heading: str) -> None:
        self._parts.append(f'<h2 id="s{len(self._sections)}">{escape(heading)}</h2>')
        self._sections.append(heading)

    def text(self, paragraph: str) -> None:
        self._parts.append(f"<p>{_prose(paragraph)}</p>")

    def warning(self, message: str) -> None:
        self._parts.append(f'<p class="warning">{_prose(message)}</p>')

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        lines = [_row("th", header)] if header else []
        lines += [_row("td", row) for row in rows]
        self._parts.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def verdict(self, verdict: Verdict) -> None:
        level = verdict.level.name.lower()
        self._parts.append(
            f'<p class="verdict {level}"><i>{level.capitalize()}</i> '
            f"<b>{escape(verdict.topic)}:</b> {_prose(verdict.answer)} "
            f"<span>{_prose(verdict.evidence)}</span></p>"
        )

    def figure(self, figure: Figure, caption: str) -> None:
        """Embed the figure as it is now, and clear it."""
        # `savefig` would lay the figure out and draw it several times over.
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        pixels = canvas.buffer_rgba()  # type: ignore[no-untyped-call]
        image = Image.frombytes("RGB", canvas.get_width_height(), pixels, "raw", "RGBX")
        figure.clear()
        FigureCanvasBase(figure)  # frees the pixels, though the figure is in reference cycles
        self._add_figure(_image(image, caption), caption)

    def pictures(
        self, pictures: Sequence[Picture], columns: int, caption: str, heading: str = ""
    ) -> None:
        """Maps or matrices in a grid. The browser lays them out, which costs us no time."""
        grid = f"grid-template-columns: repeat({columns}, minmax(0, 1fr))"
        cells = "".join(map(_picture, pictures))
        top = f"<b>{escape(heading)}</b>" * bool(heading)
        self._add_figure(f'{top}<div class="pictures" style="{grid}">{cells}</div>', caption)

    def _add_figure(self, markup: str, caption: str) -> None:
        self._parts.append(f"<figure>{markup}<figcaption>{escape(caption)}</figcaption></figure>")

    def html(self) -> str:
        links = (f'<a href="#s{i}">{escape(name)}</a>' for i, name in enumerate(self._sections))
        title = escape(self.title)
        return "\n".join(
            [
                '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                generator_tag(self._command),
                f"<title>{title}</title><style>{_CSS}</style></head><body>",
                f"<h1>{title}</h1><nav>{' '.join(links)}</nav>",
                *self._parts,
                "</body></html>\n",
            ]
        )

    def write(self, path: Path) -> Path:
        """Write the whole page or nothing."""
        check_output(path, [])
        with replacing([path]) as (draft,), writing(path):
            draft.write_text(self.html(), encoding="utf-8", errors="replace")
        return path


def _image(image: Image.Image, description: str) -> str:
    file = io.BytesIO()
    image.save(file, "png", compress_level=2)
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _picture(picture: Picture) -> str:
    names = "".join(f"<div>{escape(name)}</div>" for name in picture.row_names)
    names = names and f'<div class="names">{names}</div>'
    low, high = picture.limit_labels()
    ticks = "".join(f"<span>{escape(text)}</span>" for text in (low, picture.label, high))
    colours = f"background: linear-gradient(to right, {', '.join(picture.bar_colours())})"
    return (
        f'<div>{escape(picture.title)}<div class="frame">{names}'
        f"{_image(picture.coloured(), picture.title)}</div>"
        f'<div class="bar" style="{colours}"></div><div class="ticks">{ticks}</div></div>'
    )


def _prose(text: str) -> str:
    """Messages put the names of keys between backticks."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
