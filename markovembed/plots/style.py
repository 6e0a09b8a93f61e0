"""The look that all figures share, and saving them."""

import functools
import io
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from markovembed.errors import FileError
from markovembed.support.atomic import PathLike, replacing, require_writable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def plain(text: object) -> str:
    """Escape users' text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


class _ShownFigure(Figure):
    """A figure that a notebook shows, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes: one Axes, or an array as `Figure.subplots` gives."""
    single = rows == columns == 1
    size = (7.0, 4.4) if single else (max(7.0, 5.0 * columns), 0.6 + 3.4 * rows)
    figure = _ShownFigure(figsize=size, dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLORS)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def new_panels(count: int, most_columns: int) -> Figure:
    """Return a figure with so many panels, filled row by row."""
    columns = min(count, most_columns)
    figure, _ = new_figure(math.ceil(count / columns), columns)
    for panel in figure.axes[count:]:
        panel.remove()
    return figure


def label_points(panel: Any, names: Iterable[str], points: list[tuple], most: int) -> None:
    """Mark evenly spaced points of a study on the x axis, with their parameters' values."""
    shown = range(0, len(points), math.ceil(len(points) / most)) if points[0] else range(0)
    words = [[f"{x:g}" if isinstance(x, float) else plain(x) for x in points[i]] for i in shown]
    labels = [", ".join(each) for each in words]
    panel.set_xticks(shown, labels, rotation=30 * (sum(map(len, labels)) > 45))
    panel.set(xlim=(-0.5, len(points) - 0.5), xlabel=plain(", ".join(names)))


def require_plot_path(path: PathLike) -> None:
    """Refuse, before any long work, a path that a figure could not be saved to."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise FileError(f"Cannot save a plot as {path}: end its name in .png, .svg or .pdf.")
    require_writable(path)


def wrapped(text: object, letters: int) -> str:
    r"""Break users' text into at most three lines, and escape it.

    >>> wrapped("sojourn + 0.1 * servers", 12)
    'sojourn +\n0.1 *\nservers'
    """
    return plain(textwrap.fill(str(text), letters, max_lines=3, placeholder=" …"))


def use_installed_fonts(figure: Figure) -> Figure:
    """Draw letters that the usual font lacks, such as Chinese, in an installed one with them."""
    for text in figure.findobj(Text):
        if not (words := text.get_text()).isascii():
            usual = _letters_in(font_manager.findfont(text.get_fontproperties()))
            others = (
                _family_with(ord(c)) for c in words if c.isprintable() and ord(c) not in usual
            )
            if added := [name for name in dict.fromkeys(others) if name]:
                text.set_fontfamily([*text.get_fontfamily(), *added])
    return figure


@functools.cache
def _letters_in(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # it was removed, or is damaged
        return frozenset()


@functools.cache
def _family_with(letter: int) -> str | None:
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    plain_first = sorted(fonts, key=lambda f: (f.weight != 400, "Sans" not in f.name, f.name))
    return next((font.name for font in plain_first if letter in _letters_in(font.fname)), None)


def rearrange(figure: Figure, most_columns: int, letters: int) -> int:
    """Fit a figure to fewer columns and so many letters across. Return its number of rows."""
    panels = figure.axes
    columns = min(most_columns, panels[0].get_gridspec().ncols)  # type: ignore[union-attr]
    grid = figure.add_gridspec(rows := math.ceil(len(panels) / columns), columns)
    titles = [(text, letters) for text in figure.texts if not text.get_rotation()]
    for place, panel in enumerate(panels):
        panel.set_subplotspec(grid[place])
        titles.append((panel.title, letters // columns - 6))
    for title, room in titles:
        title.set_text(textwrap.fill(title.get_text(), room, max_lines=3, placeholder=" …"))
    for legend in figure.legends[:1]:
        marks: Any = legend.legend_handles
        labels = [text.get_text() for text in legend.get_texts()]
        legend.remove()
        across = max(1, int(1.2 * letters) // (max(map(len, labels)) + 7))
        figure.legend(marks, labels, loc="outside lower center", ncols=across, frameon=False)
    use_installed_fonts(figure)
    return rows


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save a figure in the format that the file's suffix names."""
    require_plot_path(path)
    with replacing(path) as temporary:
        figure.savefig(temporary)
