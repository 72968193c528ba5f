"""What every request passes first, so that only the app's own page can drive it."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from powerbandit.app.uploads import MAX_UPLOAD_BYTES, TOO_LARGE

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; object-src 'none'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
LOOPBACK_NAMES = ("127.0.0.1", "localhost")


class LocalGuard:
    """Refuses another site's requests, a name that was pointed at this machine, and an upload past the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        refusal = None if scope["type"] == "lifespan" else _refusal(scope)
        if refusal is None:
            await self.app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await refusal(scope, receive, send_with_headers)


def _refusal(scope: Scope) -> PlainTextResponse | None:
    headers = Headers(scope=scope)
    host, reads = headers.get("host", ""), scope.get("method") in ("GET", "HEAD")
    origin = f"http://{host}"
    opens_page = reads and scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
    if (
        host.partition(":")[0] not in LOOPBACK_NAMES
        or headers.get("origin", origin if reads else None) != origin
        or (headers.get("sec-fetch-site") in ("cross-site", "same-site") and not opens_page)
    ):
        return PlainTextResponse("The app answers only its own page. Open the address that it printed.", 403)
    length = headers.get("content-length", "0")
    if "transfer-encoding" in headers:
        return PlainTextResponse("An upload must state its length.", 411)
    if not length.isdecimal() or int(length) > MAX_UPLOAD_BYTES:
        return PlainTextResponse(TOO_LARGE, 413)
    return None
