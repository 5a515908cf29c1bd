"""Locations as clients send them, and errors as they expect them."""

import re
import uuid
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from typing import Annotated

import structlog
from msgspec import Meta, Struct, field

from satcached.api.server.error_formats import ErrorFormat, Failure
from satcached.base.errors import Invalid
from satcached.station.locations.records import Location, Period

log = structlog.get_logger()

_ID = re.compile(r"[a-zA-Z0-9]{1,255}")
_TIMESTAMP = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,9})?)?(Z|[+-][0-9:]{5})"
)

Id = Annotated[str, Meta(extra_json_schema={"pattern": f"^{_ID.pattern}$"})]
Timestamp = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]


class LocationError(Struct, rename="camel"):
    code: int
    message: str
    error_id: str


def _logged_error(failure: Failure) -> LocationError:
    error = LocationError(failure.status, failure.message, str(uuid.uuid4()))
    log.warning(
        "locations request failed",
        error_id=error.error_id,
        request_id=failure.request_id,
        status=error.code,
        reason=error.message[:300],
    )
    return error


LOCATIONS = ErrorFormat("/api/v1.0/locations", _logged_error, LocationError)


class LocationPosition(Struct):
    longitude: Annotated[float, Meta(ge=-180, le=180)]
    latitude: Annotated[float, Meta(ge=-90, le=90)]


class NewPosition(LocationPosition):
    created: Timestamp | None = None


class Move(LocationPosition):
    id: Id


class NewLocation(Move):
    created: Timestamp | None = None


class Dates(Struct):
    since: Timestamp | None = field(default=None, name="from")
    to: Timestamp | None = None

    def period(self) -> Period:
        first = "0001" if self.since is None else _parse_time(self.since, "from").date().isoformat()
        last = "9999-99" if self.to is None else _parse_time(self.to, "to").date().isoformat()
        return Period(first, last)


class Ids(Struct):
    id: list[Id] = []


class Filter(Dates):
    id: list[Id] = []


def checked_id(given: str) -> str:
    if not _ID.fullmatch(given):
        raise Invalid("Invalid value of id")
    return given


def location(given_id: str, position: LocationPosition, now: float) -> Location:
    given = getattr(position, "created", None)
    created = datetime.fromtimestamp(now, UTC) if given is None else _parse_time(given, "created")
    written = created.replace(tzinfo=None).isoformat(timespec="microseconds")
    return Location(
        checked_id(given_id),
        _rounded(position.longitude),
        _rounded(position.latitude),
        re.sub(r"(\.000)?000$", "", written) + "Z",
    )


def _rounded(degrees: float) -> float:
    """Rounds in decimal, as the client wrote it: in binary, some halves would round down."""
    return float(Decimal(repr(degrees)).quantize(Decimal("0.000001"), ROUND_HALF_UP)) + 0.0


def _parse_time(given: str, name: str) -> datetime:
    try:
        if _TIMESTAMP.fullmatch(given):
            return datetime.fromisoformat(given).astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise Invalid(f"Invalid value of {name}: expected a time such as 2023-04-16T00:00Z")
