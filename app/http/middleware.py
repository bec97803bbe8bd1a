"""What happens around every request, whatever its route."""

from dataclasses import dataclass
from urllib.parse import urlsplit

import anyio
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.http.errors import problem_response
from app.settings import is_loopback

LINGER_SECONDS = 5.0


@dataclass
class LocalOnly:
    """Keeps web pages from driving a service that asks for no key.

    A page on another site shows in `Origin`, and one whose name was rebound to us in `Host`.
    """

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self.app
        if scope["type"] == "http" and (header := _foreign_header(Headers(scope=scope))):
            answer = problem_response(
                403,
                f"The {header} header is not this machine's. Use localhost or 127.0.0.1; "
                "behind a proxy, set NSL_REQUIRE_KEYS=true.",
            )
        await answer(scope, receive, send)


def _foreign_header(headers: Headers) -> str | None:
    host = headers.get("host", "localhost")
    try:
        if not is_loopback(urlsplit(f"//{host}").hostname or ""):
            return "Host"
    except ValueError:
        return "Host"
    own = f"http://{host}".lower()
    return "Origin" if headers.get("origin", own).lower() != own else None


@dataclass
class UnderPrefix:
    """Puts the application under a proxy's sub-path, whether or not the proxy has taken it off."""

    app: ASGIApp
    prefix: str

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope["root_path"] = self.prefix
            if not f"{scope['path']}/".startswith(f"{self.prefix}/"):
                scope["path"] = self.prefix + scope["path"]
        await self.app(scope, receive, send)


@dataclass
class HeadAsGet:
    """Answers HEAD with the status and the headers of GET."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "HEAD":
            await self.app(scope, receive, send)
            return

        async def send_head(message: Message) -> None:
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})
                answering.cancel()  # an event stream would go on for as long as its job

        with anyio.CancelScope() as answering:
            await self.app({**scope, "method": "GET"}, receive, send_head)


@dataclass
class Linger:
    """After an early answer, discards the rest of the body before the connection may close.

    Otherwise a client that is still sending sees a reset connection, and not our refusal.
    """

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unread = scope["type"] == "http" and any(
            name in (b"content-length", b"transfer-encoding") for name, _ in scope["headers"]
        )

        async def receive_and_note() -> Message:
            nonlocal unread
            message = await receive()
            unread = unread and message.get("more_body", False)
            return message

        async def send_and_linger(message: Message) -> None:
            if unread and message["type"] == "http.response.body" and not message.get("more_body"):
                await send({**message, "more_body": True})
                with anyio.move_on_after(LINGER_SECONDS):
                    while unread:
                        await receive_and_note()
                message = {"type": "http.response.body"}
            await send(message)

        await self.app(scope, receive_and_note, send_and_linger)
