"""A law in a form, with the keys by which the file gives it."""

import tempfile
from pathlib import Path, PurePath
from typing import Any

from nicegui import ui

from markovembed.errors import FileError, MarkovEmbedError
from markovembed.files.network import FILE_KEYS, LAWS, inline_toml
from markovembed.files.samples import read_samples
from markovembed.files.text import InputFile
from markovembed.gui import as_typed, law_choices
from markovembed.gui.calls import file_stem
from markovembed.gui.controls import Controls, redrawn
from markovembed.gui.draft import Draft, Place
from markovembed.gui.forms import Field, row
from markovembed.gui.picker import MAX_FILE_BYTES, file_button
from markovembed.support.notices import reworded

MAX_SAMPLES_SHOWN = 200
_NONE = "none"
_LISTS = ("probabilities", "rates", "means", "shapes", "samples", "onward", "start", "arguments")
_WRITERS = dict.fromkeys(_LISTS, as_typed.numbers) | {"generator": as_typed.rows}


class LawForm:
    """A list of laws, and the fields of the one that is chosen."""

    def __init__(
        self, controls: Controls, label: str, place: Place, *, optional: bool = False
    ) -> None:
        self._controls, self._place = controls, place
        offered = [name for name in LAWS if name != "schedule" or place[-1] == "arrival"]
        options = {name: name for name in [_NONE] * optional + offered}
        with row().classes("law").props("role=group") as group:
            group.props["aria-label"] = label
            name = self._kind(controls.draft)[0] or _NONE
            controls.choice(label, place, options, name, self._with_law, lambda: self._redraw())
            self._redraw = redrawn(ui.element("div").classes("contents"), self._add_keys)
        self._redraw()

    def _kind(self, draft: Draft) -> tuple[str | None, law_choices.Form]:
        return law_choices.kind_of(draft.value(self._place))

    def _with_law(self, draft: Draft, name: str) -> Draft:
        if name == (self._kind(draft)[0] or _NONE):
            return draft
        if name not in LAWS:
            return draft.with_value(self._place, None)
        return self._rewritten(draft, name, law_choices.usual_form(name))

    def _with_form(self, draft: Draft, keys: str) -> Draft:
        name, form = self._kind(draft)
        wanted = tuple(keys.split(", "))
        return draft if wanted == form else self._rewritten(draft, str(name), wanted)

    def _rewritten(self, draft: Draft, name: str, form: law_choices.Form) -> Draft:
        source = law_choices.rewritten(draft.value(self._place), name, form)
        return draft.with_value(self._place, source)

    def _add_keys(self) -> None:
        controls, place = self._controls, self._place
        name, form = self._kind(controls.draft)
        if name not in LAWS:
            return
        if name == "empirical":
            self._add_samples(form)
            return
        if len(forms := [", ".join(keys) for keys in LAWS[name][1]]) > 1:
            options = {keys: keys.removeprefix("probabilities, ") for keys in forms}
            controls.choice(
                "Given by", place, options, ", ".join(form), self._with_form, self._redraw
            ).classes("given" if len(form) == 1 else "")
        if not isinstance(controls.draft.value(place), dict):
            controls.number("rate", place)
            return
        for key in form:
            if key == "name":
                self._add_scipy_name((*place, key))
            else:
                controls.number(key, (*place, key), _WRITERS.get(key, as_typed.number))
        controls.others(place, ("law", *form))

    def _add_scipy_name(self, place: Place) -> None:
        def change(draft: Draft, text: str) -> Draft:
            return draft.with_value(place, inline_toml(text))

        name = as_typed.shown(self._controls.draft.value(place))
        self._controls.text("name", place, name, change, "in scipy.stats")

    def _add_samples(self, form: law_choices.Form) -> None:
        controls, place = self._controls, self._place
        samples, file = (controls.draft.value((*place, key)) for key in ("samples", "file"))
        if form == ("file",):
            ui.label(f"The page cannot reach {file}. Load its times here.").classes("note wide")
        elif isinstance(samples, list) and len(samples) > MAX_SAMPLES_SHOWN:
            ui.label(f"{len(samples):,} measured times").classes("samples")
        else:
            controls.number("samples", (*place, "samples"), as_typed.numbers)
        with row().classes("wide"):
            column = as_typed.shown(controls.draft.value((*place, "column")))
            self._column = Field("Column", column, lambda: None, "if there are several")
            file_button(
                "Load times", "upload_file", self._load, lambda why: controls.say(why, True)
            )
        controls.others(place, ("law", *form, *FILE_KEYS * (form == ("file",))))

    def _load(self, name: str, data: bytes) -> None:
        controls, column = self._controls, self._column.text
        about = {key: controls.draft.value((*self._place, key)) for key in FILE_KEYS}
        about["column"] = int(column) if column.isdecimal() else column or None
        try:
            times, warnings = _read_times(name, data, **about)
            law = inline_toml({"law": "empirical", "samples": tuple(times)})
            if len(law) + len(controls.draft.text) > MAX_FILE_BYTES:
                raise FileError(f"{name} has too many times for the page. The commands take more.")
        except MarkovEmbedError as error:
            controls.say(str(error), True)
            return
        controls.edit(lambda draft: draft.with_value(self._place, law))
        controls.say(" ".join([f"Loaded {len(times):,} times from {name}.", *warnings]), False)


def _read_times(name: str, data: bytes, column: Any, **about: Any) -> tuple[list[float], list[str]]:
    """Return the times in a file, and what had to be assumed. The reader needs it on disk."""

    def spelled(key: str, *value: Any) -> str:
        if key == "column":
            return f"{value[0]} under “Column”" if value else "“Column”"
        return f"{key} beside file, under TOML"

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"times.{file_stem(PurePath(name).suffix)}")
        path.write_bytes(data)

        def worded(message: str) -> str:
            return reworded(message, spelled).replace(str(path), name)

        said = {key: str(value) for key, value in about.items() if value is not None}
        file = InputFile(path, MAX_FILE_BYTES, **said)  # type: ignore[arg-type]
        try:
            return read_samples(file, column), [*map(worded, file.warnings)]
        except MarkovEmbedError as error:
            raise FileError(worded(str(error))) from None
