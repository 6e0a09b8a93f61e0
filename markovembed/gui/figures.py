"""The library's plots as SVG, laid out for a wide panel and for a narrow one."""

import base64
import io
import math
import threading
from collections.abc import Callable
from typing import Any

from nicegui import ui

# Inches across, and the most columns. panels.css shows each only where its letters stay readable.
_LAYOUTS = {"wide": (7.0, 2), "narrow": (3.7, 1)}
_LETTERS_PER_INCH = 10
_drawing = threading.Lock()  # Matplotlib shares its fonts and its settings between figures


def drawn(plot: Callable[[], Any], row_inches: float = 2.5) -> dict[str, str]:
    """Return the figure that `plot` makes, in each layout, with text that the browser draws."""
    import matplotlib

    from markovembed.plots.style import rearrange

    pictures = {}
    with _drawing, matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = plot()
        for layout, (width, columns) in _LAYOUTS.items():
            rows = rearrange(figure, columns, math.floor(width * _LETTERS_PER_INCH))
            figure.set_size_inches(width, 0.9 + row_inches * rows)
            figure.savefig(text := io.StringIO(), format="svg")
            pictures[layout] = text.getvalue()
    return pictures


def show_figure(pictures: dict[str, str]) -> None:
    """Show a plot as images, in which no script could run."""
    with ui.element("div").classes("plot"):
        for layout, svg in pictures.items():
            source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
            image = ui.element("img").classes(f"figure {layout}")
            image.props.update(src=source, alt="Plot of the result")
