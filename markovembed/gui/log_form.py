"""A log that is dropped on the page: its file, its first rows, and which column holds what."""

import functools
import hashlib
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from nicegui import events, run, ui

from markovembed.errors import ParameterError
from markovembed.files.logs.columns import Preview, preview_of_file
from markovembed.files.logs.layouts import ROLES, TIMES
from markovembed.gui import kept
from markovembed.gui.forms import Notify
from markovembed.gui.guard import LOG_QUERY, MAX_LOG_BYTES
from markovembed.gui.jobs import Job
from markovembed.gui.output import Watcher, show_message, show_table
from markovembed.gui.settings import Settings
from markovembed.gui.wording import worded
from markovembed.support.notices import listed
from markovembed.support.tables import Table

_PROMPT = "Drop a log of customers here, or click to choose one"
_TOO_LARGE = f"The page takes one log, of up to {MAX_LOG_BYTES // 10**6} MB."
_NONE = ""
_LONGEST_CELL, _MOST_COLUMNS = 60, 200


class _File(NamedTuple):
    name: str  # as the user knows it
    stored: str  # its name on the server, which follows from its content


class LogForm:
    """The server holds the file while the page is open. The browser keeps all the rest."""

    fields: ClassVar[Mapping[str, str]] = {
        "column": "Columns",
        "separator": "Separator",
        "decimal": "Decimal mark",
        "encoding": "Encoding",
        "sheet": "Sheet",
    }

    def __init__(self, key: str, settings: Settings, changed: Notify) -> None:
        self._key, self._settings, self._changed = f"{key}.log", settings, changed
        self._names: dict[str, str] = {}
        self._file: _File | None = None
        self._preview: Preview | None = None
        self._looked: Any = None
        self._columns: dict[str, ui.select] = {}
        with ui.element("div").classes("drop grow"):
            self._upload = ui.upload(
                label=_PROMPT,
                auto_upload=True,
                max_file_size=MAX_LOG_BYTES,
                on_upload=self._receive,
                on_rejected=lambda: self._say("refusal", _TOO_LARGE),
            ).props("flat")
        self._upload.props["url"] += f"?{LOG_QUERY}"

    def add_columns(self) -> None:
        """Add the place for messages, the choice of columns and the first rows."""
        self._messages = ui.element("div").classes("messages")
        self._box = ui.element("div").classes("section columns")
        self._looking = Watcher(self._show_look)
        self._file, preview = kept.recall(
            self._key, (None, None), lambda old: (_File(*old[0]), Preview(*old[1]))
        )
        self._show_preview(preview)
        if self._file is not None:
            self._say("note", f"To test {self._file.name} once more, drop it again.")

    def add_file_options(self) -> None:
        """Add the fields that say how the file is written."""
        self._written = {
            keyword: self._settings.field(label, "", "automatic")
            for keyword, label in self.fields.items()
            if keyword != "column"
        }

    @functools.cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        folder = tempfile.TemporaryDirectory(prefix="markovembed-", ignore_cleanup_errors=True)
        self._upload.client.on_delete(folder.cleanup)
        return folder

    def path_of(self, stored: str) -> Path:
        """Return where a file is, if the server still has it."""
        return Path(self._folder.name, Path(stored).name)

    def worded(self, message: str, fields: Mapping[str, str]) -> str:
        """Reword a message, and call each file what the user calls it."""
        message = worded(message, fields)
        for path, name in self._names.items():
            message = message.replace(path, name)
        return message

    def follow(self) -> None:
        """Read the top of the file again, if the file or its options have changed."""
        options = self._file_options()
        if self._names and self._file is not None and self._looked != (self._file, options):
            self._looked, path = (self._file, options), self.path_of(self._file.stored)
            self._show_preview(None)
            self._say("note", f"Reading {self._file.name}.")
            self._looking.start(lambda: [preview_of_file(path, **options)])

    def read(self) -> dict[str, Any]:
        """Return the options of `verify_log`, and under `stored` what `path_of` takes."""
        if self._file is None or self._preview is None:
            raise ParameterError("There is no log to test yet. Drop one above.")
        chosen = {role: each.value for role, each in self._columns.items() if each.value}
        if missing := [r for r in self._preview.required if r in self._columns and r not in chosen]:
            raise ParameterError(f"Under “Columns”, choose one for each of: {listed(missing, 5)}.")
        counts = Counter(chosen.values())
        for role, heading in chosen.items():
            if counts[heading] > 1 and role not in TIMES:
                raise ParameterError(f"Under “Columns”, {heading} is chosen for {role} and more.")
        column = {r: name for r, name in chosen.items() if name != self._preview.roles.get(r)}
        file = {"log": self._file.name, "stored": self._file.stored}
        return {**file, "column": column or None, **self._file_options()}

    def _file_options(self) -> dict[str, str]:
        return {keyword: field.text for keyword, field in self._written.items() if field.text}

    async def _receive(self, upload: events.UploadEventArguments) -> None:
        data, name = await upload.file.read(), upload.file.name
        self._upload.reset()
        if self._file is not None:
            with suppress(OSError):  # it is gone, or still being read
                self.path_of(self._file.stored).unlink()
        suffix = re.search(r"(\.[A-Za-z]{1,5})?$", name)
        file = _File(name, hashlib.sha256(data).hexdigest() + (suffix[0] if suffix else ""))
        await run.io_bound(self.path_of(file.stored).write_bytes, data)
        self._file, self._looked = file, None
        self._names[str(self.path_of(file.stored))] = name
        self.follow()
        self._changed()

    def _say(self, kind: str, text: str) -> None:
        with self._messages.clear():
            show_message(kind, text)

    def _show_look(self, job: Job, ended: bool) -> None:
        if not ended:
            return
        self._messages.clear()
        if job.error:
            self._say("refusal", self.worded(job.error, self.fields))
        self._show_preview(job.result and _shortened(job.result))
        kept.keep(self._key, self._preview and [self._file, self._preview])
        self._changed()

    def _show_preview(self, preview: Preview | None) -> None:
        self._preview, self._columns = preview, {}
        with self._box.clear():
            if preview is None or self._file is None:
                return
            ui.label(f"Columns of {self._file.name}").classes("heading")
            if preview.layout != "visits":
                ui.label(f"It has the columns of a log of {preview.layout}.").classes("note")
            headings = {name: name for name in preview.heading if name}
            with ui.element("div").classes("toolbar"):
                for role in (role for role in ROLES if role in preview.roles):
                    guess = preview.roles[role] or _NONE
                    blank = "choose" if role in preview.required else "none"
                    options = headings if guess else {_NONE: f"({blank})", **headings}
                    self._columns[role] = self._settings.select(role, options, guess)
            show_table(Table(preview.heading, preview.rows))


def _shortened(preview: Preview) -> Preview:
    width = min(len(preview.heading), _MOST_COLUMNS)
    rows = [
        [cell[:_LONGEST_CELL] for cell in [*row, *[""] * width][:width]] for row in preview.rows
    ]
    return preview._replace(heading=preview.heading[:width], rows=rows)
