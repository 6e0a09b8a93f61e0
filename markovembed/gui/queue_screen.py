"""The form for one queue."""

from collections.abc import Hashable

from nicegui import ui

from markovembed.gui.controls import redrawn
from markovembed.gui.draft import CLASSES, STATIONS, TABLES, Draft
from markovembed.gui.editor import Editor
from markovembed.gui.forms import heading
from markovembed.gui.part_forms import arrival_form, problem_label, service_form, station_form

_FIRST = Draft(
    """[stations.desk]
servers = 3
capacity = 10
discipline = "fcfs"

[classes.customer]
station = "desk"
arrival = 2.4
service = 1.0
""",
    "queue",
)


class QueueScreen:
    """One station and one class, checked as they are typed."""

    def __init__(self) -> None:
        editor = Editor("queue", _FIRST, _FIRST, _obstacle)
        self._controls = editor.controls
        with editor.view.editor:
            self._redraw = redrawn(ui.element("div").classes("section form"), self._draw)
        editor.start(self._changed)

    def _changed(self, by: Hashable) -> None:
        if by is None:
            self._redraw()

    def _draw(self) -> None:
        controls = self._controls
        heading("Arrivals")
        arrival_form(controls, 0, optional=False)
        heading("Service")
        service_form(controls, 0)
        controls.others((CLASSES, 0), ("station", "arrival", "batch", "service", "patience"))
        problem_label(controls, CLASSES, 0)
        heading("Station")
        station_form(controls, 0)
        problem_label(controls, STATIONS, 0)
        controls.others((), ("name", *TABLES))


def _obstacle(draft: Draft) -> str | None:
    if draft.tables is None:
        return "is not valid TOML. Open it under Network to mend it."
    if any(len(draft.names(table)) != 1 for table in TABLES):
        return "does not have just one station and one class. Open it under Network."
    return None
