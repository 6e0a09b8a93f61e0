"""Serving the page on this machine alone."""

import errno
import os
import socket
import threading
import webbrowser
from contextlib import suppress

from markovembed.errors import ParameterError

_HOST = "127.0.0.1"
_PATIENCE_SECONDS = 60.0  # the compiler can keep the server from answering for a while
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32" fill="none" stroke="#0072B2" '
    'stroke-width="3"><path d="M0 8h16v16H0M9 8v16"/><circle cx="24" cy="16" r="6.5"/></svg>'
)


def serve(port: int, *, open_browser: bool) -> None:
    """Serve the page on 127.0.0.1 until Ctrl-C. Port 0 is any free one."""
    with _listen(port) as listener:
        _serve_on(listener, open_browser)
    print("Stopped.")


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        cause = "is in use" if busy else f"cannot be opened ({os.strerror(error.errno or 0)})"
        raise ParameterError(
            f"Port {port} {cause}. Choose another with --port N, or any free one with --port 0."
        ) from None


def _serve_on(listener: socket.socket, open_browser: bool) -> None:
    # Imported here, so that a busy port is reported at once.
    import uvicorn
    from fastapi import FastAPI
    from nicegui import app, ui

    from markovembed.gui import jobs
    from markovembed.gui.guard import Guard
    from markovembed.gui.page import SCREENS, build_page

    port = listener.getsockname()[1]
    address = f"http://{_HOST}:{port}/"

    def announce() -> None:
        print(f"markovembed is at {address} (Ctrl-C stops it).", flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    site = FastAPI(openapi_url=None)  # its own documentation pages load from the internet
    site.add_middleware(Guard, port=port)
    for screen in SCREENS.values():
        ui.page(screen.address, response_timeout=_PATIENCE_SECONDS)(build_page)
    app.on_startup(announce)
    ui.run_with(
        site,
        title="markovembed",
        favicon=_ICON,
        language="en-US",
        tailwind=False,
        reconnect_timeout=_PATIENCE_SECONDS,
        show_welcome_message=False,
    )
    config = uvicorn.Config(site, log_level="warning", ws="wsproto", timeout_graceful_shutdown=5)
    with jobs.supervising(), suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
