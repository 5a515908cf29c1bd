"""How commands talk to a daemon."""

import contextlib
import functools
import http.client
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click
import msgspec

from satcached.auth.tokens import Tokens
from satcached.base.clock import Clock
from satcached.base.errors import ConfigError, Invalid, NotFound, SatcachedError, Unavailable
from satcached.cli.support import settings
from satcached.cli.support.options import config_option, json_option
from satcached.config.settings import AuthConfig
from satcached.daemon.listeners import url_of

TIMEOUT_S = 120
TOKEN_TTL_S = 300
START_WAIT_S = 5
START_POLL_S = 0.05
MAX_NAMESAKES_LISTED = 20

T = TypeVar("T")

url_option = click.option(
    "--url", envvar="SATCACHED_URL", help="The daemon's address, if not the config's."
)
token_option = click.option(
    "--token", envvar="SATCACHED_TOKEN", help="A token (or $SATCACHED_TOKEN)."
)


class NoDaemon(Unavailable):
    """Nothing answers at the daemon's address."""


class UnknownRoute(SatcachedError):
    """The daemon is of an earlier release, or lacks the feature."""


class NamedJob(NamedTuple):
    """What `job_named` needs to know of a job."""

    id: str
    name: str | None
    is_pinned: bool
    is_finished: bool


class StartWait:
    """Waits for a daemon that is just starting: it makes its secret, and then opens its port."""

    def __init__(self) -> None:
        self._deadline: float | None = None
        self.has_waited = False

    def retry(self, attempt: Callable[[], T], is_too_early: Callable[[Exception], bool]) -> T:
        """All calls together wait START_WAIT_S at most. Then the error is raised."""
        while True:
            try:
                return attempt()
            except Exception as error:
                if not (is_too_early(error) and self._pause()):
                    raise

    def end(self) -> None:
        """A daemon that has answered once is not starting."""
        self._deadline, self.has_waited = 0, False

    def _pause(self) -> bool:
        if self._deadline is None:
            self._deadline, self.has_waited = time.monotonic() + START_WAIT_S, True
            if sys.stderr.isatty():
                click.echo(f"Waiting up to {START_WAIT_S} s for the daemon to start.", err=True)
        if time.monotonic() >= self._deadline:
            return False
        time.sleep(START_POLL_S)
        return True


def daemon_tokens(auth: AuthConfig, wait: StartWait | None = None) -> Tokens:
    """Signs with the daemon's secret. A daemon makes that at its first start."""
    return (wait or StartWait()).retry(
        lambda: Tokens(auth, Clock(), make_secret=False),
        lambda error: isinstance(error.__context__, FileNotFoundError),
    )


class Client:
    """A command's connection to a daemon's API."""

    def __init__(self, config_path: Path | None, url: str | None, token: str | None) -> None:
        self.config = settings.load(config_path)
        self.is_remote = url is not None
        url = url or url_of(*self.config.server.address)
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        self._token = token.strip() if token else None
        self._start = StartWait()
        # Proxy settings are for the upstream, not for the daemon.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self, method: str, path: str, body: object = None) -> Any:
        with self.open(method, path, body) as answer, self.reading():
            return msgspec.json.decode(answer.read())

    def open(
        self, method: str, path: str, body: object = None, timeout_s: float = TIMEOUT_S
    ) -> http.client.HTTPResponse:
        data = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        try:
            request = urllib.request.Request(self.url + path, data, method=method)
            request.add_unredirected_header("Authorization", f"Bearer {self._bearer()}")
            answer: http.client.HTTPResponse = self._start.retry(
                lambda: self._opener.open(request, timeout=timeout_s), _is_refused
            )
        except urllib.error.HTTPError as error:
            message = self._explain(error)
            is_unknown = error.code == 405 or f"Not Found: {method} " in message
            raise (UnknownRoute if is_unknown else SatcachedError)(message) from None
        except (OSError, http.client.HTTPException) as error:
            raise self._no_daemon(getattr(error, "reason", error)) from None
        except ValueError:
            raise Invalid("--url or --token holds something that cannot be sent.") from None
        self._start.end()
        return answer

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Explains what goes wrong while an answer is read."""
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            raise self._no_daemon(error) from None
        except msgspec.DecodeError:
            raise Invalid(f"What answers at {self.url} is not satcached.") from None

    def get(self, path: str) -> Any:
        return self.ask("GET", path)

    def require(self, feature: str) -> None:
        if feature not in self.get("/api/v1/status")["features"]:
            raise NotFound(f'This needs "{feature}" in the daemon\'s [station] enable.')

    def layers(self) -> list[Any]:
        try:
            layers: list[Any] = self.get("/api/v1/layers")["layers"]
        except UnknownRoute:
            raise NotFound("The daemon is too old to have layers; upgrade it.") from None
        return layers

    def all_jobs(self) -> list[Any]:
        page = self.get("/api/v1/jobs?limit=200")
        jobs: list[Any] = page["jobs"]
        while page["cursor"]:
            page = self.get(f"/api/v1/jobs?limit=200&cursor={page['cursor']}")
            jobs += page["jobs"]
        return jobs

    def job_path(self, given: str, *, is_destructive: bool = False) -> str:
        jobs = (
            NamedJob(job["id"], job["name"], job["pinned"], bool(job["finished_at"]))
            for job in self.all_jobs()
        )
        return f"/api/v1/jobs/{job_named(given, jobs, is_destructive=is_destructive)}"

    def _bearer(self) -> str:
        if self._token:
            return self._token
        try:
            return daemon_tokens(self.config.auth, self._start).sign(TOKEN_TTL_S)
        except ConfigError as error:
            raise ConfigError(
                f"{error}; start `satcached serve`, or give its --config, or --url and --token."
            ) from None

    def _no_daemon(self, reason: object) -> NoDaemon:
        waited = f" within {START_WAIT_S} s" if self._start.has_waited else ""
        return NoDaemon(
            f"No daemon answers at {self.url}{waited} "
            f"({getattr(reason, 'strerror', None) or reason}); "
            "start `satcached serve`, or give --config or --url."
        )

    def _explain(self, error: urllib.error.HTTPError) -> str:
        try:
            said = msgspec.json.decode(error.read())
            message = str(said.get("error", said)["message"])
        except (msgspec.DecodeError, AttributeError, LookupError, TypeError, OSError):
            return f"{self.url} answered {error.code} {error.reason}."
        if error.code == 401:
            return f"{message} Give the daemon's own --config, or a --token from it."
        return message


def _is_refused(error: Exception) -> bool:
    """Then nothing was sent, so any request can be repeated."""
    return isinstance(getattr(error, "reason", None), ConnectionRefusedError)


def job_named(given: str, newest_first: Iterable[NamedJob], *, is_destructive: bool = False) -> str:
    """The id of the job that a person means. Of namesakes, one that is still in use goes first.

    For a destructive command, nothing is guessed.
    """
    jobs = list(newest_first)
    if is_destructive:
        namesakes = (job for job in jobs if job.name == given)
        listed = [f"{job.id} ({'pinned' if job.is_pinned else 'not pinned'})" for job in namesakes]
        refuse_namesakes("job", given, listed, ", newest first")
    jobs.sort(key=lambda job: job.is_finished and not job.is_pinned)
    return pick("job", given, [(job.id, job.name) for job in jobs])


def refuse_namesakes(kind: str, given: str, ids: list[str], order: str = "") -> None:
    if ids[1:]:
        more = ", ..." if ids[MAX_NAMESAKES_LISTED:] else ""
        raise Invalid(
            f"{len(ids)} {kind}s are called {given!r}{order}: "
            f"{', '.join(ids[:MAX_NAMESAKES_LISTED])}{more}. Give the start of one id."
        )


def pick(kind: str, given: str, known: list[tuple[str, str | None]]) -> str:
    """The id of the first item with this name, or of the item whose id starts with this text."""
    found = [id_ for id_, _ in known if id_ == given]
    found = found or [id_ for id_, name in known if name == given][:1]
    found = found or [id_ for id_, _ in known if given and id_.startswith(given.lower())]
    if len(found) > 1:
        listed = ", ".join(found[:MAX_NAMESAKES_LISTED])
        raise Invalid(f"The ids of {len(found)} {kind}s begin with {given!r}; give more: {listed}")
    if not found:
        raise NotFound(f"There is no {kind} {given!r}.")
    return found[0]


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that find a daemon, and passes `client` and `as_json`."""

    @config_option
    @url_option
    @token_option
    @json_option
    @functools.wraps(command)
    def run(config_path: Path | None, url: str | None, token: str | None, **rest: Any) -> None:
        command(client=Client(config_path, url, token), **rest)

    return run
