"""The JSON format of errors for each group of routes, and each exception's HTTP status."""

from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar

from msgspec import Struct

from satcached.base import errors

T = TypeVar("T")

# The first match wins, so a subclass must come before its base.
_STATUS_AND_CODE: list[tuple[type[Exception], int, str]] = [
    (errors.InvalidId, 400, "invalid_id"),
    (errors.TooLarge, 413, "too_large"),
    (errors.TooSlow, 408, "timeout"),
    (errors.Invalid, 400, "validation_failed"),
    (errors.Unauthorized, 401, "unauthorized"),
    (errors.Forbidden, 403, "forbidden"),
    (errors.NotFound, 404, "not_found"),
    (errors.NeedsReplace, 409, "needs_replace"),
    (errors.Conflict, 409, "conflict"),
    (errors.Unsupported, 501, "not_implemented"),
    (errors.NoRoom, 507, "insufficient_storage"),
    (errors.StoreDamaged, 503, "db_error"),
    (errors.StoreError, 503, "db_unavailable"),
    (errors.Unavailable, 503, "unavailable"),
]


class Failure(NamedTuple):
    """An error as a client is told it, before a route's format gives it a shape."""

    status: int
    code: str
    message: str
    fields: dict[str, str] | None = None
    request_id: str | None = None

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        for kind, status, code in _STATUS_AND_CODE:
            if isinstance(error, kind):
                return cls(status, code, str(error), getattr(error, "fields", None))
        return cls(500, "internal_error", "Internal Server Error")


class ErrorFormat(NamedTuple):
    prefix: str
    render: Callable[[Failure], Struct]
    error_type: type[Struct]
    error_content_type: str = "application/json"
    enveloped: bool = False


class Problem(Struct, omit_defaults=True):
    type: str
    title: str
    status: int
    detail: str | None = None
    errors: dict[str, list[str]] | None = None


def _problem(failure: Failure) -> Problem:
    if failure.status != 400:
        phrase = HTTPStatus(failure.status).phrase
        return Problem("about:blank", phrase, failure.status, detail=failure.message)
    fields = failure.fields or {"$": failure.message}
    return Problem(
        "https://tools.ietf.org/html/rfc7231#section-6.5.1",
        "One or more validation errors occurred.",
        400,
        errors={name: [message] for name, message in fields.items()},
    )


class ErrorDetail(Struct, omit_defaults=True):
    code: str
    message: str
    details: dict[str, Any] | None = None


class ErrorAnswer(Struct):
    error: ErrorDetail


def _v1_error(failure: Failure) -> ErrorAnswer:
    fields = failure.fields
    details = {"field": next(iter(fields)), "fields": fields} if fields else None
    return ErrorAnswer(ErrorDetail(failure.code, failure.message, details))


class Envelope(Struct, Generic[T]):
    status: str
    data: T
    message: str
    errors: list[str]


class ErrorEnvelope(Envelope[None]):
    pass


def _error_envelope(failure: Failure) -> ErrorEnvelope:
    return ErrorEnvelope("error", None, failure.message, [failure.message])


def format_for(path: str, formats: Iterable[ErrorFormat]) -> ErrorFormat:
    """It goes by the path, since an unknown path has no route."""
    matching = (each for each in formats if path.startswith(each.prefix))
    return max(matching, key=lambda each: len(each.prefix), default=ENVELOPED)


SATELLITE = ErrorFormat("/api/satellite", _problem, Problem, "application/problem+json")
V1 = ErrorFormat("/api/v1/", _v1_error, ErrorAnswer)
ENVELOPED = ErrorFormat("/", _error_envelope, ErrorEnvelope, enveloped=True)
