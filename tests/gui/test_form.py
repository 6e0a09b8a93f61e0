"""The form stands whatever the file holds. It is built here with no browser."""

import pytest
from nicegui import Client, ui

from markovembed.gui import kept
from markovembed.gui.controls import Controls
from markovembed.gui.document import Document
from markovembed.gui.draft import Draft
from markovembed.gui.network_form import NetworkForm

KEYS = {
    "stations.A": "servers capacity discipline when_full uptime downtime other",
    "classes.served": "station service arrival batch patience population next",
    "classes.dispatcher": "shortest sample",
}
ODD = [
    *("true", "1979-05-27", "nan", '""', "[[], {}]", "{}", "{ law = [1] }", "{ shifts = {} }"),
    *('{ law = "empirical", file = 1 }', '{ law = "phase-type", generator = 3, a = 1 }'),
]


@pytest.mark.parametrize("value", ODD)
def test_a_value_of_any_type_is_shown_as_an_error_and_left_as_it_is(value, monkeypatch):
    text = f"name = {value}\n" + "".join(
        f"[{table}]\n" + "".join(f"{key} = {value}\n" for key in keys.split())
        for table, keys in KEYS.items()
    )
    document = Document(Draft(text, "odd"))
    monkeypatch.setattr(kept, "recall", lambda *_: set(KEYS))  # all are unfolded
    with Client(ui.page("/odd")) as client:
        controls = Controls(document, pytest.fail)
        NetworkForm(controls).draw()
        controls.update()
    texts = [getattr(element, "text", "") for element in client.elements.values()]
    client.delete()
    assert all(any(each.startswith(f"[{table}] ") for each in texts) for table in KEYS)
    assert f"other = {value}" in texts
    assert (document.draft.text, document.past) == (text, [])
