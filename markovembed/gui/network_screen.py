"""The network editor: a form and the file's own text, which are views of one document."""

from collections.abc import Hashable

from nicegui import ui

from markovembed.gui import kept
from markovembed.gui.controls import redrawn
from markovembed.gui.draft import Draft
from markovembed.gui.editor import Editor
from markovembed.gui.gallery import Gallery, examples
from markovembed.gui.network_form import NetworkForm
from markovembed.gui.workbench import Tabs

_FORM, _TEXT = "Form", "TOML"
_NEW = Draft(
    """[stations.desk]

[classes.customer]
station = "desk"
arrival = 0.5
service = 1.0
""",
    "network",
)


class NetworkScreen:
    """Any network, as a form or as text."""

    def __init__(self) -> None:
        editor = Editor("network", examples()["workshop"], _NEW)
        self._document = editor.document
        form = NetworkForm(editor.controls)
        gallery = Gallery(editor.document, editor.open)
        with editor.buttons:
            editor.button("Examples", "collections", gallery.show)
        with editor.history:
            bar = ui.tabs().classes("modes")
        with editor.view.editor:
            self._tabs = Tabs(bar)
            self._form = self._tabs.add(_FORM).classes("form")
            with self._tabs.add(_TEXT):
                self._text = ui.codemirror(
                    self._document.draft.text,
                    language="TOML",
                    theme="vscodeLight",
                    line_wrapping=True,
                ).props("data-place=text")
        self._redraw = redrawn(self._form, form.draw)
        kept.bind("network.mode", bar)
        bar.on_value_change(lambda: self._changed(None))
        self._text.on_value_change(self._text_edited)
        self._document.on_rename.append(form.renamed)
        editor.start(self._changed)

    def _text_edited(self) -> None:
        if (text := self._text.value) != self._document.draft.text:
            self._document.edit(lambda draft: Draft(text, draft.stem), _TEXT)

    def _changed(self, by: Hashable) -> None:
        self._text.value = self._document.draft.text
        if self._tabs.bar.value != _FORM:
            self._form.clear()
        elif by in (None, _TEXT):
            self._redraw()
