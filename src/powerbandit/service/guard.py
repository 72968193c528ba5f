"""What every request passes before it reaches a route: the token, and the limit on its size."""

import base64
import hmac

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 65_536
PAGES = ("/status", "/docs", "/openapi.json")
"""A browser cannot send a bearer token, so these also take the token as the password of Basic authentication."""


class Guard:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self.app, self.token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or (scope["method"], scope["path"]) == ("GET", "/health"):
            return await self.app(scope, receive, send)
        headers, page = Headers(scope=scope), scope["method"] == "GET" and scope["path"] in PAGES
        if not hmac.compare_digest(_offered(headers, page), self.token):
            challenge = {"WWW-Authenticate": 'Basic realm="powerbandit"' if page else "Bearer"}
            detail = "Send the header 'Authorization: Bearer' with the value of POWERBANDIT_TOKEN."
            return await JSONResponse({"detail": detail}, 401, challenge)(scope, receive, send)
        body, more, stated = b"", True, headers.get("content-length", "0")
        too_large = not stated.isdecimal() or len(stated) > 9 or int(stated) > MAX_BODY_BYTES
        while more and not too_large:
            message = await receive()
            if message["type"] == "http.disconnect":
                return None
            body, more = body + message.get("body", b""), message.get("more_body", False)
            too_large = len(body) > MAX_BODY_BYTES
        if too_large:
            detail = f"The request is too large; the limit is {MAX_BODY_BYTES:,} bytes."
            return await JSONResponse({"detail": detail}, 413)(scope, receive, send)
        waiting: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return waiting.pop() if waiting else await receive()

        others = [
            pair for pair in scope["headers"] if pair[0] != b"content-type"
        ]  # a body is JSON, whatever it is called
        return await self.app({**scope, "headers": [*others, (b"content-type", b"application/json")]}, replay, send)


def _offered(headers: Headers, page: bool) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and page:
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
