"""The way to a server, step by step: name lookup, connection, proxy, TLS and the clock.

Its one request is `HEAD /`, which carries none of the source's credentials.
"""

import asyncio
import contextlib
import os
import re
import socket
import ssl
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from yarl import URL

from satcached import __version__
from satcached.base.clock import Clock
from satcached.cli.doctor.report import SourceReport
from satcached.cli.doctor.secrets import basic_credentials
from satcached.config.settings import UpstreamConfig
from satcached.config.units import format_duration
from satcached.http.metered_socket import TLS_HANDSHAKE_BYTES

MAX_ADDRESSES = 4
MAX_HEAD_BYTES = 16_000
CLOCK_TOLERANCE_S = 300
SET_THE_CLOCK = "Set this machine's clock, for example with `timedatectl set-ntp true`."
PROXY_LINE = 'proxy = "http://HOST:PORT"'
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME. The dates are compared here, to tell whose fault it is.
_NO_CHECK_TIME = 0x200000
_WRONG_NAME = (62, 64)  # OpenSSL's codes for a wrong host name and a wrong IP address


class _Failed(Exception):
    """Its arguments are the check, the detail, and optionally the cure and the config line."""


class NetworkCheck:
    """The checks of the way to one server, before any tile is asked for."""

    _reader: asyncio.StreamReader
    _writer: asyncio.StreamWriter

    def __init__(
        self,
        server: URL,
        proxy: URL | None,
        config: UpstreamConfig,
        report: SourceReport,
        clock: Clock,
    ) -> None:
        self._server, self._proxy = server, proxy
        self._config, self._report, self._clock = config, report, clock

    async def run(self) -> bool:
        """Whether tiles are worth asking for."""
        try:
            first_hop = self._proxy or self._server
            await self._connect(first_hop, await self._look_up(first_hop))
            try:
                await self._talk()
            finally:
                self._writer.transport.abort()
        except _Failed as failure:
            check, *words = failure.args
            self._report.add(check, "failed", *words)
            return False
        return True

    async def _look_up(self, hop: URL) -> list[str]:
        loop, name = asyncio.get_running_loop(), self._named(hop)
        try:
            async with asyncio.timeout(self._config.timeout):
                found = await loop.getaddrinfo(hop.raw_host, hop.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            cure = "Check the spelling, and this machine's DNS. Some networks need a proxy."
            detail = f"{name} cannot be resolved: {_cause(error)}."
            raise _Failed("name lookup", detail, cure) from None
        addresses = list(dict.fromkeys(str(entry[4][0]) for entry in found))[:MAX_ADDRESSES]
        self._report.add("name lookup", "ok", f"{name} is {', '.join(addresses)}")
        return addresses

    async def _connect(self, hop: URL, addresses: list[str]) -> None:
        name, cause = f"{self._named(hop)} port {hop.port}", ""
        for address in addresses:
            began = self._clock.monotonic()
            try:
                async with asyncio.timeout(self._config.timeout):
                    self._reader, self._writer = await asyncio.open_connection(
                        address, hop.port, limit=MAX_HEAD_BYTES
                    )
            except OSError as error:
                cause = _cause(error)
            else:
                took_ms = (self._clock.monotonic() - began) * 1000
                self._report.add("connection", "ok", f"{name}, in {took_ms:.0f} ms")
                return
        if self._proxy:
            cure = "Correct the proxy, in the config or the environment. To use no proxy:"
            raise _Failed("proxy", f"{name}: {cause}.", cure, 'proxy = ""')
        cure = "Check the port, the link and any firewall. If this network needs a proxy:"
        raise _Failed("connection", f"{name}: {cause}.", cure, PROXY_LINE)

    async def _talk(self) -> None:
        server, validity = self._server, None
        is_https = server.scheme == "https"
        if self._proxy and self._proxy.scheme == "https":
            await self._start_tls(self._proxy)
        if self._proxy and is_https:
            authority = f"{server.host_subcomponent}:{server.port}"
            self._judge_proxy(await self._ask(f"CONNECT {authority}", to_proxy=True), "2")
        if is_https:
            validity = await self._start_tls(server)
        if self._proxy and not is_https:
            head = await self._ask(f"HEAD {server}/", to_proxy=True)
            self._judge_proxy(head, "")  # other statuses may be the server's own
        else:
            head = await self._ask("HEAD /", to_proxy=False)
        self._judge_clock(_date_in(head), validity)

    async def _ask(self, request: str, *, to_proxy: bool) -> str:
        """The head of the answer, or nothing: some servers do not answer a HEAD."""
        lines = [
            f"{request} HTTP/1.1",
            f"Host: {self._server.host_port_subcomponent}",
            f"User-Agent: {self._config.user_agent or f'satcached/{__version__}'}",
        ]
        if to_proxy and self._proxy and self._proxy.raw_user:
            user = f"{self._proxy.raw_user}:{self._proxy.raw_password or ''}"
            lines.append(f"Proxy-Authorization: Basic {basic_credentials(user)}")
        sent, head = "\r\n".join([*lines, "", ""]).encode(), b""
        self._report.count_request()
        with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(self._config.timeout):
                self._writer.write(sent)
                head = await self._reader.readuntil(b"\r\n\r\n")
        self._report.meter(len(sent) + len(head))
        return head.decode("latin-1")

    def _judge_proxy(self, head: str, wanted: str) -> None:
        match = re.match(r"HTTP/\S+ (\d{3})", head)
        status = match[1] if match else "nothing"
        if status == "407":
            line = 'proxy = "http://USER:PASSWORD@HOST:PORT"'
            raise _Failed("proxy", "It answered 407.", "Give it a valid name and password:", line)
        if not status.startswith(wanted):
            detail = f"Asked for {self._server.host}, it answered {status}."
            raise _Failed(
                "proxy", detail, "Allow that host in the proxy, or use no proxy:", 'proxy = ""'
            )
        if match:
            self._report.add("proxy", "ok", "it accepts the requests")

    async def _start_tls(self, hop: URL) -> tuple[float, float]:
        """Returns the first and last moment at which the certificate is valid."""
        context = ssl.create_default_context(cafile=self._config.ca_file)
        context.verify_flags |= _NO_CHECK_TIME
        self._report.meter(TLS_HANDSHAKE_BYTES)
        try:
            async with asyncio.timeout(self._config.timeout):
                await self._writer.start_tls(context, server_hostname=hop.raw_host)
        except ssl.SSLCertVerificationError as error:
            if error.verify_code in _WRONG_NAME:
                cure = "Use the server's own name in url. A network's login page does this too."
                raise _Failed("TLS", f"The certificate is not for {hop.host}.", cure) from None
            detail = f"The certificate is not trusted: {error.verify_message}."
            cure = "If the server, or a proxy that inspects traffic, has its own authority:"
            raise _Failed("TLS", detail, cure, 'ca_file = "authority.pem"') from None
        except OSError as error:
            cure = "If this port speaks plain HTTP, begin the address with http://."
            raise _Failed("TLS", f"The handshake failed: {_cause(error)}.", cure) from None
        certificate = self._writer.get_extra_info("peercert")
        first, last = (ssl.cert_time_to_seconds(certificate[k]) for k in ("notBefore", "notAfter"))
        if first <= self._clock.wall() <= last:
            self._report.add("TLS", "ok", f"a trusted certificate, valid until {_shown(last)}")
        return first, last

    def _judge_clock(self, theirs: float | None, validity: tuple[float, float] | None) -> None:
        ours = self._clock.wall()
        agrees = theirs is not None and abs(ours - theirs) <= CLOCK_TOLERANCE_S
        if validity and not validity[0] <= ours <= validity[1]:
            first, last = validity
            detail = f"The certificate is valid from {_shown(first)} to {_shown(last)}"
            if theirs is not None and (agrees or not first <= theirs <= last):
                detail += f", and the server itself says that it is {_shown(theirs)}."
                raise _Failed("TLS", detail, "The server's owner must renew the certificate.")
            detail += f", but this machine says that it is {_shown(ours)}."
            doubt = " If it is right, the certificate is at fault." if theirs is None else ""
            raise _Failed("clock", detail, SET_THE_CLOCK + doubt)
        if theirs is None:
            self._report.add("clock", "warning", "Not compared: the server sent no date.")
        elif agrees:
            self._report.add("clock", "ok", "it agrees with the server's")
        else:
            way = "ahead of" if ours > theirs else "behind"
            detail = f"It is {format_duration(abs(ours - theirs))} {way} the server's."
            self._report.add("clock", "warning", detail, SET_THE_CLOCK)

    def _named(self, hop: URL) -> str:
        return f"the proxy {hop.host}" if self._proxy else str(hop.host)


def _date_in(head: str) -> float | None:
    match = re.search(r"^date:(.*)$", head, re.I | re.M)
    try:
        moment = parsedate_to_datetime(match[1].strip() if match else "")
    except (ValueError, OverflowError):
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _shown(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError):
        return (error.reason or "not TLS").lower().replace("_", " ")
    if isinstance(error, socket.gaierror):
        return str(error.strerror)
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else type(error).__name__
