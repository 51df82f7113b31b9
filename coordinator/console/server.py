"""Serves the console, and decides who may ask what."""

import contextlib
import importlib.util
import sqlite3
import ssl
from collections.abc import AsyncIterator
from pathlib import Path

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from coordinator.console import alarm_routes, measure_routes, order_routes, state_routes
from coordinator.console.asking import LOGIN, ROOT, SUPERVISOR, read_body
from coordinator.console.logins import Login, Logins, TooManyFailuresError, same_secret
from coordinator.console.settings import ConsoleSettings
from coordinator.operations.supervision import Supervisor
from corridor.errors import InputError
from corridor.plan import Record
from protocols.service import find_file

MAX_BODY_BYTES = 64 * 1024
_STATIC = Path(__file__).with_name("static")
_COOKIE = "tscs_login"
_SESSION = f"{ROOT}/session"
# Plotly adds its rules to a style element that it makes empty, and this is the hash of nothing.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": f"default-src 'self'; style-src 'self' {_EMPTY_STYLE}; frame-ancestors 'none'; "
    "base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

log = structlog.get_logger()


class _Credentials(Record, frozen=True, kw_only=True):
    name: str
    password: str


def _described(login: Login | None) -> web.Response:
    return web.json_response(
        login and {"name": login.name, "role": login.role, "csrf_token": login.csrf_token}
    )


class _Gate:
    def __init__(self, logins: Logins) -> None:
        self._logins = logins

    def _admit(self, request: web.Request) -> None:
        changing = request.method not in ("GET", "HEAD")
        # Another site's page can send JSON only with a consent that we never give.
        if changing and request.method != "DELETE" and request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(reason="Send application/json")
        if request.path == _SESSION and request.method == "POST":
            return
        login = self._logins.find(request.cookies.get(_COOKIE, ""))
        if login is None:
            raise web.HTTPUnauthorized(reason="Log in first")
        if changing and not same_secret(request.headers.get("X-CSRF-Token", ""), login.csrf_token):
            raise web.HTTPForbidden(reason="The X-CSRF-Token header is missing or wrong")
        if changing and request.path != _SESSION and login.role != "operator":
            raise web.HTTPForbidden(reason="Only an operator may change this")
        request[LOGIN] = login

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if handler not in (_page, _chart_library):
                self._admit(request)
            return await handler(request)
        except web.HTTPError as error:
            return web.json_response({"error": error.reason}, status=error.status)
        except InputError as error:
            return web.json_response({"error": str(error)}, status=400)
        except sqlite3.Error as error:
            return web.json_response(
                {"error": f"the history failed, so nothing changed: {error}"}, status=503
            )

    async def log_in(self, request: web.Request) -> web.Response:
        given, address = await read_body(request, _Credentials), request.remote or ""
        try:
            token = self._logins.open(given.name, given.password, address)
        except TooManyFailuresError:
            raise web.HTTPTooManyRequests(reason="Too many failed logins; wait a minute") from None
        if token is None:
            log.warning("login_failed", address=address)  # The name may be a password typed in the wrong box.
            raise web.HTTPUnauthorized(reason="Wrong name or password")
        log.info("login", user=given.name, address=address)
        response = _described(self._logins.find(token))
        response.set_cookie(_COOKIE, token, httponly=True, samesite="Strict", secure=request.secure)
        return response

    async def who(self, request: web.Request) -> web.Response:
        return _described(request[LOGIN])

    async def log_out(self, request: web.Request) -> web.Response:
        self._logins.close(request.cookies[_COOKIE])
        return _described(None)


async def _page(request: web.Request) -> web.StreamResponse:
    return web.FileResponse(_STATIC / request.match_info.get("file", "index.html"))


async def _chart_library(_: web.Request) -> web.StreamResponse:
    """The script that the plotly package carries. None of its Python is run. The browser may keep it."""
    found = importlib.util.find_spec("plotly")
    if found is None or found.origin is None:
        raise web.HTTPNotFound(reason="The plotly package is not installed")
    path = Path(found.origin).with_name("package_data") / "plotly.min.js"
    return web.FileResponse(path, headers={"Cache-Control": "no-cache"})


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def _tls(settings: ConsoleSettings, folder: Path) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context, cert = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), find_file(settings.cert_file, folder)
    try:
        context.load_cert_chain(cert, settings.key_file and find_file(settings.key_file, folder), password="")
    except OSError as error:
        raise InputError(f"{cert}: not a PEM certificate with its own unencrypted key") from error
    return context


@contextlib.asynccontextmanager
async def open_console(supervisor: Supervisor, settings: ConsoleSettings, folder: Path) -> AsyncIterator[int]:
    """Gives the port on which it listens."""
    gate, tls = _Gate(Logins(settings.users, folder)), _tls(settings, folder)
    app = web.Application(middlewares=[gate.guard], client_max_size=MAX_BODY_BYTES)
    app[SUPERVISOR] = supervisor
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", _page),
            web.get("/plotly.min.js", _chart_library),
            web.get(r"/{file:[a-z]+\.(?:js|css|svg)}", _page),
            web.post(_SESSION, gate.log_in),
            web.get(_SESSION, gate.who),
            web.delete(_SESSION, gate.log_out),
            *(
                route
                for each in (state_routes, order_routes, alarm_routes, measure_routes)
                for route in each.routes
            ),
        ]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, settings.host, settings.port, ssl_context=tls).start()
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"cannot serve the console on {settings.host}:{settings.port}: {error}"
            ) from error
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()
