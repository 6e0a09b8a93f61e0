"""A button that asks for a file."""

from collections.abc import Callable
from typing import Any

from nicegui import events, ui

MAX_FILE_BYTES = 1_000_000
TOO_LARGE = f"The page opens files of up to {MAX_FILE_BYTES:,} bytes. The commands take more."


def file_button(
    label: str, icon: str, chosen: Callable[[str, bytes], Any], refused: Callable[[str], Any]
) -> ui.button:
    """Return a button that gives `chosen` a file's name and contents, or `refused` a reason."""

    async def read(event: events.UploadEventArguments) -> None:
        data = await event.file.read()
        upload.reset()
        chosen(event.file.name, data)

    upload = ui.upload(
        auto_upload=True,
        max_file_size=MAX_FILE_BYTES,
        on_upload=read,
        on_rejected=lambda: refused(TOO_LARGE),
    ).classes("unseen")
    pick = f"() => getHtmlElement({upload.id}).querySelector('input').click()"
    return ui.button(label, icon=icon).props("outline dense no-caps").on("click", js_handler=pick)
