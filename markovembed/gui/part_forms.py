"""The controls for every key of a station and of a class."""

from typing import Any

from nicegui import ui

from markovembed.files.network import inline_toml
from markovembed.gui import as_typed
from markovembed.gui.controls import Controls, add_button, redrawn, remove_button
from markovembed.gui.draft import CLASSES, STATIONS, Draft, Place
from markovembed.gui.forms import row
from markovembed.gui.law_form import LawForm
from markovembed.networks.features import DISCIPLINES
from markovembed.networks.parts import WHEN_FULL, is_unlimited_servers

_DISCIPLINES = {name: name for name in DISCIPLINES} | {
    "priority": "priority, preemptive",
    "fcfs": "first come (fcfs)",
    "spt": "shortest first (spt)",
    "ps": "processor sharing (ps)",
    "nonpreemptive": "priority, nonpreemptive",
    "lcfs": "last come (lcfs)",
    "random": "random order",
}
_WHEN_FULL = {word: word for word in WHEN_FULL}
_STAFFING = {
    "fixed": "1",
    "unlimited": '"unlimited"',
    "shifts": "{{ shifts = [{0}, {0}], every = 8 }}",
}
_BREAKDOWNS = {"uptime": ("Time until it breaks", 100), "downtime": ("Time to repair", 5)}
_STATION_KEYS = ("servers", "capacity", "discipline", "when_full", *_BREAKDOWNS)
_ARRIVAL_KEYS = ("arrival", "batch")
_SERVED_KEYS = ("station", "service", "patience", "population", "next")
_DISPATCH_KEYS = ("shortest", "sample")
_USUAL_SERVICE = '{ law = "exponential", mean = 1 }'


def problem_label(controls: Controls, table: str, position: int) -> ui.label:
    """Return a label that says what is wrong with a station or a class, while something is."""
    label = ui.label().classes("problem").props("role=alert")
    controls.follow(label, lambda: label.set_text(controls.draft.problem(table, position)))
    return label


def station_form(controls: Controls, position: int) -> None:
    """Add the controls of a station."""
    place = STATIONS, position
    with row():
        _add_servers(controls, (*place, "servers"))
        controls.number("Capacity", (*place, "capacity"), empty="no limit")
    with row():
        controls.word("Discipline", (*place, "discipline"), _DISCIPLINES, "priority").classes(
            "double"
        )
        controls.word("When full", (*place, "when_full"), _WHEN_FULL, "lose")
    _add_breakdowns(controls, place)
    controls.others(place, _STATION_KEYS)


def _add_servers(controls: Controls, place: Place) -> None:
    def staffing(draft: Draft) -> str:
        if isinstance(servers := draft.value(place), dict):
            return "shifts"
        return "unlimited" if servers is not None and is_unlimited_servers(servers) else "fixed"

    def change(draft: Draft, kind: str) -> Draft:
        count = servers if type(servers := draft.value(place)) is int else 1
        source = _STAFFING[kind].format(count)
        return draft if kind == staffing(draft) else draft.with_value(place, source)

    def draw() -> None:
        if (kind := staffing(controls.draft)) == "fixed":
            controls.number("Servers", place, empty="1")
        elif kind == "shifts":
            controls.number("Servers by shift", (*place, "shifts"), as_typed.numbers)
            controls.number("Shift length", (*place, "every"))
            controls.others(place, ("shifts", "every"))

    options = {kind: kind for kind in _STAFFING}
    controls.choice("Staffing", place, options, staffing(controls.draft), change, lambda: redraw())
    redraw = redrawn(ui.element("div").classes("contents"), draw)
    redraw()


def _add_breakdowns(controls: Controls, place: Place) -> None:
    def breaks(draft: Draft) -> bool:
        return any(draft.value((*place, key)) is not None for key in _BREAKDOWNS)

    def flip(draft: Draft) -> Draft:
        is_on = breaks(draft)
        for key, (_, mean) in _BREAKDOWNS.items():
            law = inline_toml({"law": "exponential", "mean": mean})
            draft = draft.with_value((*place, key), None if is_on else law)
        return draft

    def draw() -> None:
        for key, (label, _) in _BREAKDOWNS.items() if breaks(controls.draft) else ():
            LawForm(controls, label, (*place, key))

    controls.switch("Breaks down", place, breaks, flip, lambda: redraw())
    redraw = redrawn(ui.element("div").classes("contents"), draw)
    redraw()


def arrival_form(controls: Controls, position: int, *, optional: bool) -> None:
    """Add the controls for a class's arrivals from outside."""
    place = CLASSES, position
    LawForm(controls, "Time between arrivals", (*place, "arrival"), optional=optional)
    with row() as line:
        label = "Chances of a batch of 1, 2, …"
        controls.number(label, (*place, "batch"), as_typed.numbers, empty="one at a time")

    def show() -> None:
        given = (controls.draft.value((*place, key)) is not None for key in _ARRIVAL_KEYS)
        line.visible = any(given)

    controls.follow(line, show)


def service_form(controls: Controls, position: int) -> None:
    """Add the controls for a class's service, and for how long it waits for it."""
    LawForm(controls, "Service time", (CLASSES, position, "service"))
    LawForm(controls, "Patience", (CLASSES, position, "patience"), optional=True)


def class_form(controls: Controls, position: int) -> None:
    """Add the controls of a class, which is served at a station or is a dispatcher."""
    place = CLASSES, position

    def dispatches(draft: Draft) -> bool:
        return draft.value((*place, "shortest")) is not None

    def flip(draft: Draft) -> Draft:
        was_dispatcher, targets = dispatches(draft), tuple(draft.routes(position))
        for key in _DISPATCH_KEYS if was_dispatcher else _SERVED_KEYS:
            draft = draft.with_value((*place, key), None)
        if was_dispatcher:
            return with_service(draft, position)
        return draft.with_value((*place, "shortest"), inline_toml(targets))

    def draw() -> None:
        is_dispatcher = dispatches(controls.draft)
        (_add_dispatcher if is_dispatcher else _add_served)(controls, position)
        controls.others(place, _ARRIVAL_KEYS + (_DISPATCH_KEYS if is_dispatcher else _SERVED_KEYS))

    redraw = redrawn(ui.element("div").classes("contents"), draw)
    controls.switch("A dispatcher, to the shortest queue", place, dispatches, flip, redraw)
    redraw()


def with_service(draft: Draft, position: int) -> Draft:
    """Give a class the last station and a law of service, to start from."""
    for station in draft.names(STATIONS)[-1:]:
        draft = draft.with_value((CLASSES, position, "station"), inline_toml(station))
    return draft.with_value((CLASSES, position, "service"), _USUAL_SERVICE)


def _add_names(controls: Controls, label: str, place: Place, table: str, **more: Any) -> ui.select:
    def change(draft: Draft, chosen: Any) -> Draft:
        value = tuple(chosen) if isinstance(chosen, list) else chosen
        return draft.with_value(place, inline_toml(value))

    return controls.names(label, place, table, lambda draft: draft.value(place), change, **more)


def _add_dispatcher(controls: Controls, position: int) -> None:
    def itself(draft: Draft) -> list[str]:
        return [draft.names(CLASSES)[position]]

    with row():
        place = CLASSES, position, "shortest"
        _add_names(controls, "Among", place, CLASSES, taken=itself, multiple=True).classes("double")
        controls.number("Looks at", (CLASSES, position, "sample"), empty="all")
    arrival_form(controls, position, optional=True)


def _add_served(controls: Controls, position: int) -> None:
    with row():
        _add_names(controls, "Station", (CLASSES, position, "station"), STATIONS).classes("double")
        controls.number("Population", (CLASSES, position, "population"), empty="none")
    arrival_form(controls, position, optional=True)
    service_form(controls, position)
    for route in range(len(controls.draft.routes(position))):
        _add_route(controls, position, route)
    add = add_button("Add a route", lambda: controls.edit(lambda d: _with_route(d, position)))
    controls.follow(add, lambda: add.set_enabled(bool(_unreached(controls.draft, position))))


def _add_route(controls: Controls, position: int, route: int) -> None:
    place = CLASSES, position, "next", route
    with row():
        controls.names(
            "Then becomes",
            place,
            CLASSES,
            lambda draft: next(iter([*draft.routes(position)][route:]), None),
            lambda draft, name: draft.renamed(place, name),
            taken=lambda draft: draft.routes(position),
        ).classes("roomy")
        controls.number("Probability", place)
        remove_button("close", "Remove this route", lambda: controls.remove(place))


def _unreached(draft: Draft, position: int) -> list[str]:
    """Return the classes to which a class has no route, from the next one round to itself."""
    names = draft.names(CLASSES)
    reached = {draft.declared(CLASSES, name) for name in draft.routes(position)}
    return [name for name in names[position + 1 :] + names[: position + 1] if name not in reached]


def _with_route(draft: Draft, position: int) -> Draft:
    return draft.with_route(position, _unreached(draft, position)[0], "0.5")
