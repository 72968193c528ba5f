"""What every request passes before it reaches a route: the token, the form of its path, and limits on its body."""

import asyncio
import base64
import hmac
import re
from collections.abc import Callable
from typing import NamedTuple

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from powerbandit.service.errors import BAD_ID, TOO_LARGE

MAX_BODY_BYTES = 65_536
BODY_SECONDS = 30
OPEN = ("/health", "/ready")
MONITORED = re.compile(r"/status|/metrics|/v1(/components/[^/]+)?/status")
"""All that the monitor's token opens."""
PAGES = ("/status", "/docs", "/openapi.json", "/metrics")
"""A browser cannot send a bearer token, so these also take a token as the password of Basic authentication."""


class Tokens(NamedTuple):
    current: str
    monitor: str | None = None
    previous: str | None = None
    """It opens all that the current one does, while a back end changes over."""


class TurnedAwayError(Exception):
    def __init__(self, code: int, detail: str, cause: str | None, headers: dict[str, str] | None = None) -> None:
        self.response, self.cause = JSONResponse({"detail": detail}, code, headers), cause


class Guard:
    """`note` counts a refusal, given its path and its cause."""

    def __init__(self, app: ASGIApp, tokens: Tokens, note: Callable[[str, str], None]) -> None:
        self.app, self.note = app, note
        self.tokens = [token.encode() for token in (tokens.current, tokens.previous) if token]
        self.monitor_token = tokens.monitor.encode() if tokens.monitor else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":  # it is answered as GET is, and the server leaves out the body
            scope = {**scope, "method": "GET"}
        if scope["type"] != "http" or (scope["method"] == "GET" and scope["path"] in OPEN):
            return await self.app(scope, receive, send)
        headers = Headers(scope=scope)
        try:
            self._check_token(scope, headers)
            if b"%2f" in scope.get("raw_path", b"").lower():  # once decoded, it would lead to another route
                raise TurnedAwayError(422, "A participant's id must have no slash.", BAD_ID)
            body = await _body(headers, receive)
        except TurnedAwayError as refusal:
            if refusal.cause and scope["method"] != "GET":
                self.note(scope["path"], refusal.cause)
            return await refusal.response(scope, receive, send)
        if body is None:
            return None
        waiting: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return waiting.pop() if waiting else await receive()

        others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]  # a body is JSON, by any name
        return await self.app({**scope, "headers": [*others, (b"content-type", b"application/json")]}, replay, send)

    def _check_token(self, scope: Scope, headers: Headers) -> None:
        reading, path = scope["method"] == "GET", scope["path"]
        offered = _offered(headers, page := reading and path in PAGES)
        if any(hmac.compare_digest(offered, token) for token in self.tokens):
            return
        detail = "Send the header 'Authorization: Bearer' with the value of POWERBANDIT_TOKEN."
        if self.monitor_token and hmac.compare_digest(offered, self.monitor_token):
            if reading and MONITORED.fullmatch(path):
                return
            detail = f"The monitor's token opens only the status and the metrics. {detail}"
        cause = "the token is wrong or absent" if re.match(r"/v1(/components/[^/]+)?/participants/", path) else None
        challenge = 'Basic realm="powerbandit"' if page else "Bearer"
        raise TurnedAwayError(401, detail, cause, {"WWW-Authenticate": challenge})


async def _body(headers: Headers, receive: Receive) -> bytes | None:
    """None if the client has gone."""
    body, more, stated = b"", True, headers.get("content-length", "0")
    too_large = not stated.isdecimal() or len(stated) > 9 or int(stated) > MAX_BODY_BYTES
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while more and not too_large:
                message = await receive()
                if message["type"] == "http.disconnect":
                    return None
                body, more = body + message.get("body", b""), message.get("more_body", False)
                too_large = len(body) > MAX_BODY_BYTES
    except TimeoutError:
        detail = f"The request's body did not arrive within {BODY_SECONDS} seconds."
        raise TurnedAwayError(408, detail, "the body came too slowly", {"Connection": "close"}) from None
    if too_large:
        raise TurnedAwayError(413, f"The request is too large; the limit is {MAX_BODY_BYTES:,} bytes.", TOO_LARGE)
    return body


def _offered(headers: Headers, page: bool) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and page:
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
