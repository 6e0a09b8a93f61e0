"""Keeps other sites, open in the same browser, away from the page."""

from typing import Any

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse

MAX_UPLOAD_BYTES, MAX_LOG_BYTES = 1_000_000, 100_000_000
LOG_QUERY = "log"  # in the address to which a log of customers is sent
_FORM_OVERHEAD = 10_000
# Vue compiles its templates in the browser, which needs inline scripts and eval.
_POLICY = (
    "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)


class Guard:
    """ASGI middleware that refuses a foreign Host or Origin, and a body that is too large."""

    def __init__(self, app: Any, port: int) -> None:
        self.app = app
        names = ("127.0.0.1", "localhost")
        self._hosts = {f"{name}:{port}" for name in names} | set(names if port == 80 else ())

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        async def send_with_policy(message: Any) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["Content-Security-Policy"] = _POLICY
                headers["X-Content-Type-Options"] = "nosniff"
            await send(message)

        has_left = False

        async def receive_and_note() -> Any:
            nonlocal has_left
            message = await receive()
            has_left |= message["type"] == "http.disconnect"
            return message

        refusal = None if scope["type"] == "lifespan" else self._refusal(scope)
        if refusal is None:
            try:
                await self.app(scope, receive_and_note, send_with_policy)
            except RuntimeError:
                if not has_left:  # Starlette takes a request that was given up for a fault
                    raise
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before the handshake, this is a 403
        else:
            await refusal(scope, receive, send)

    def _refusal(self, scope: Any) -> PlainTextResponse | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if host not in self._hosts:
            return PlainTextResponse("This page answers only at 127.0.0.1 and localhost.", 403)
        # A picture or a script on another site sends no Origin. A link from one is harmless.
        embedded = (
            headers.get("sec-fetch-site") in ("cross-site", "same-site")
            and headers.get("sec-fetch-dest") != "document"
        )
        if embedded or headers.get("origin", f"http://{host}").lower() != f"http://{host}":
            return PlainTextResponse("This page takes no requests from other sites.", 403)
        if "transfer-encoding" in headers:
            return PlainTextResponse("An upload must state its length.", 411)
        most = MAX_LOG_BYTES if scope["query_string"] == LOG_QUERY.encode() else MAX_UPLOAD_BYTES
        if int(headers.get("content-length", 0)) > most + _FORM_OVERHEAD:
            return PlainTextResponse(f"An upload may have {most:,} bytes.", 413)
        return None
