"""Which column of a log holds what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from markovembed.errors import FileError, ParameterError
from markovembed.files.tables.columns import heading_key
from markovembed.support.checks import unknown_name
from markovembed.support.notices import listed, option

ROLES = ("customer", "station", "arrival", "start", "end", "class", "outcome", "leave", "run")
TIMES = ("arrival", "start", "end", "leave", "time", "work")


@dataclass(frozen=True)
class Layout:
    """The heading of each role. The first five roles must be there."""

    name: str
    headings: Mapping[str, tuple[str, ...]]

    @property
    def required(self) -> list[str]:
        return list(self.headings)[:5]


def _layout(name: str, **headings: str) -> Layout:
    return Layout(name, {role.rstrip("_"): tuple(text.split()) for role, text in headings.items()})


VISITS = Layout("visits", {**{role: (role,) for role in ROLES}, "run": ("run", "replication")})
EVENTS = _layout(
    "events", time="time", event="event", customer="customer", station="station", class_="class"
)
CIW = _layout(
    "Ciw",
    customer="id_number",
    station="node",
    arrival="arrival_date",
    start="service_start_date",
    end="service_end_date",
    leave="exit_date",
    class_="original_customer_class customer_class",
    outcome="record_type",
    run="run replication trial",
)
SIMMER = _layout(
    "simmer",
    customer="name",
    station="resource",
    arrival="start_time",
    end="end_time",
    work="activity_time",
    run="replication",
)


def chosen_columns(column: Mapping[str, str] | None) -> dict[str, str]:
    """Check what the user said about columns."""
    if not isinstance(column, Mapping | None):
        raise ParameterError(f"{option('column')} must map roles to headings, not {column!r:.60}.")
    for role in column or ():
        if role not in ROLES:
            raise ParameterError(f"{option('column')}: {unknown_name('role', role, ROLES)}")
    return {role: str(name) for role, name in (column or {}).items()}


def _places(layout: Layout, heading: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list]:
    keys = [heading_key(cell) for cell in heading]

    def find(names: Sequence[str]) -> list[int]:
        for name in names:
            exact = [i for i, cell in enumerate(heading) if cell == name]
            if found := exact or [i for i, key in enumerate(keys) if key == heading_key(name)]:
                return found
        return []

    places = {role: find([name]) for role, name in chosen.items()}
    taken = {place for found in places.values() for place in found}
    for role, names in layout.headings.items():
        places.setdefault(role, [place for place in find(names) if place not in taken])
    return places


def closest_layout(heading: Sequence[str], chosen: Mapping[str, str]) -> tuple[int, Layout]:
    """Return how many required columns a heading lacks, in the layout where that is fewest."""

    def lacking(layout: Layout) -> int:
        places = _places(layout, heading, chosen)
        return sum(not places[role] for role in layout.required)

    best = min((VISITS, EVENTS, CIW, SIMMER), key=lacking)
    return lacking(best), best


def guessed_roles(
    heading: Sequence[str], chosen: Mapping[str, str]
) -> tuple[Layout, dict[str, list]]:
    """Return the layout that a heading is taken to have, and the places that fit each role."""
    lacking, layout = closest_layout(heading, chosen)
    layout = layout if lacking < 2 else VISITS
    return layout, _places(layout, heading, chosen)


def find_roles(
    heading: Sequence[str], chosen: Mapping[str, str], where: str
) -> tuple[Layout, dict[str, int]]:
    """Return the layout of a heading, and the place of each role that it has.

    >>> find_roles(["id", "Station", "arrival", "start", "end"], {"customer": "id"}, "")[1]
    {'customer': 0, 'station': 1, 'arrival': 2, 'start': 3, 'end': 4}
    """
    layout, places = guessed_roles(heading, chosen)
    for role, name in chosen.items():
        if not places[role]:
            raise FileError(f"{where}: {unknown_name('column', name, heading)}")
    if missing := [role for role in layout.required if not places[role]]:
        names = ", ".join(layout.headings[role][0] for role in missing)
        remedy = f"Name the one that holds it, as with {option('column', {missing[0]: 'NAME'})}."
        if layout is SIMMER:
            remedy = "From simmer, save get_mon_arrivals(env, per_resource = TRUE)."
        raise FileError(
            f"{where}: there is no column {names}. It has: {listed(heading, 20)}. {remedy}"
        )
    for found in places.values():
        if len(found) > 1:
            raise FileError(f"{where}: {len(found)} columns are named {heading[found[0]]}.")
    return layout, {role: found[0] for role, found in places.items() if found}
