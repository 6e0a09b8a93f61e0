"""The page: a bar of three screens, each with an address, and built when it is first shown."""

import json
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from typing import NamedTuple

from nicegui import Client, ui

from markovembed.gui import kept
from markovembed.gui.model_screen import ModelScreen
from markovembed.gui.network_screen import NetworkScreen
from markovembed.gui.queue_screen import QueueScreen
from markovembed.gui.workbench import Tabs
from markovembed.plots.style import COLORS


class Screen(NamedTuple):
    """Where a screen is, and what builds it."""

    address: str
    build: Callable[[], object]


SCREENS = {
    "One queue": Screen("/", QueueScreen),
    "Network": Screen("/network", NetworkScreen),
    "Catalogue": Screen("/catalogue", ModelScreen),
}
_TITLES = {screen.address: title for title, screen in SCREENS.items()}
_UNKEPT = "This browser has no room to keep your work, or may not. Save it before you leave."


async def build_page() -> None:
    """Build the page for one visitor, with the work that the browser has kept."""
    _add_styles_and_scripts()
    ui.colors(primary=COLORS[0], negative="#b3400a")
    with ui.element("header").classes("banner"):
        ui.label("markovembed").classes("brand")
        tabs = Tabs(ui.tabs())
    ui.label(_UNKEPT).classes("message warning if-unkept").props("role=alert")
    unbuilt = {title: tabs.add(title).classes("screen") for title in SCREENS}
    client = ui.context.client
    tabs.bar.value = _TITLES[client.request.url.path]
    ui.on("address", lambda event: tabs.bar.set_value(_TITLES.get(event.args, tabs.bar.value)))

    def show() -> None:
        title = tabs.bar.value
        ui.run_javascript(f"showAddress({json.dumps(SCREENS[title].address)})")
        if (panel := unbuilt.pop(title, None)) is not None:
            with panel:
                SCREENS[title].build()

    with suppress(TimeoutError):  # the visitor may leave at any time
        await client.connected()
        await kept.load()
        if client.id in Client.instances:
            tabs.bar.on_value_change(show)
            show()
            ui.run_javascript("typeAgain()")


def _add_styles_and_scripts() -> None:
    for file in sorted(files("markovembed.gui").iterdir(), key=lambda file: file.name):
        if tag := {"css": "style", "js": "script"}.get(file.name.rpartition(".")[2]):
            ui.add_head_html(f"<{tag}>{file.read_text(encoding='utf-8')}</{tag}>")
