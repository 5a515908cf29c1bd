"""Fleet keys: the issuing key certifies one key for each node, and that key signs its tokens.

A node holds only its own key and the issuer's public half, so it cannot speak as another node.
A token names the host that it is sent to, so its receiver cannot use it anywhere else.
All signatures are Ed25519.
"""

import base64
import math
import re
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec import Struct
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

from satcached.auth.tokens import FLEET_KEY_HEADING, FLEET_TOKEN_PREFIX, SEND_JOBS, TokenClaims
from satcached.base import text
from satcached.base.bounded import BoundedDict
from satcached.base.clock import EARLIEST_PLAUSIBLE
from satcached.base.errors import Invalid, Unauthorized

T = TypeVar("T")

NODE_NAME = "[a-z0-9][a-z0-9_-]{0,39}"
ISSUER_HEADING = "# satcached issuing key"
MAX_FILE_BYTES = 4096
MAX_TOKEN_BYTES = 1000
MAX_SIGNED_REMEMBERED = 256
HOUR_S = 3600
# Long, since a vehicle's clock may be hours behind.
TOKEN_TTL_S = 24 * HOUR_S


class _Certificate(Struct, array_like=True, tag=1):
    """Signed by the issuer. The tags keep one kind of signed message from passing as another."""

    name: str
    public_key: bytes
    may_send_jobs: bool


class _Grant(Struct, array_like=True, tag=2):
    """Signed by a node."""

    host: str
    expires_at: int | None
    sends_jobs: bool


class Issuer:
    """A fleet's issuing key, which makes the key of each node."""

    def __init__(self, key: SigningKey | None = None) -> None:
        self._key = key or SigningKey.generate()
        self.fleet_id = _fleet_id(self._key.verify_key)

    @classmethod
    def parse(cls, content: str) -> "Issuer":
        if not content.startswith(ISSUER_HEADING):
            raise Invalid("It is not an issuing key; `satcached key new` makes one.")
        try:
            seed, public_key = _unpack(content.split()[-1], tuple[bytes, bytes])
            if bytes((key := SigningKey(seed)).verify_key) == public_key:
                return cls(key)
        except (ValueError, CryptoError):
            pass
        raise Invalid("The issuing key is damaged.")

    def file_text(self) -> str:
        packed = _pack((bytes(self._key), bytes(self._key.verify_key)))
        return f"{ISSUER_HEADING}. Never put it on a vehicle.\n{packed}\n"

    def issue(self, name: str, *, may_send_jobs: bool = True) -> str:
        """The text of a node's key file. Its heading keeps any release from sending it as is."""
        if not re.fullmatch(NODE_NAME, name):
            raise Invalid(
                f"A node's name has up to 40 small letters, digits, - and _: not {name[:50]!r}."
            )
        key = SigningKey.generate()
        certificate = _sign(self._key, _Certificate(name, bytes(key.verify_key), may_send_jobs))
        packed = _pack((bytes(key), bytes(self._key.verify_key), certificate))
        return f"{FLEET_KEY_HEADING} of {name}. Keep it secret.\n{packed}\n"


class FleetKey:
    """One node's key, from the text of its file. Raises Invalid."""

    def __init__(self, content: str) -> None:
        if content.startswith(ISSUER_HEADING):
            raise Invalid(
                "It is the issuing key; `satcached key issue` makes a node's key from it."
            )
        if not content.startswith(FLEET_KEY_HEADING):
            raise Invalid("It is not a fleet key; `satcached key issue` makes one.")
        try:
            seed, issuer, signed = _unpack(content.split()[-1], tuple[bytes, bytes, bytes])
            self._key, self._issuer, self._certificate = SigningKey(seed), VerifyKey(issuer), signed
            certificate = _verified(self._issuer, signed, _Certificate)
            if certificate.public_key != bytes(self._key.verify_key):
                raise ValueError
        except (ValueError, CryptoError):
            raise Invalid("The fleet key is damaged; copy it again.") from None
        self.name, self.may_send_jobs = certificate.name, certificate.may_send_jobs
        self.fleet_id = _fleet_id(self._issuer)
        self._signed = BoundedDict[tuple[str, int | None, bool], str](MAX_SIGNED_REMEMBERED)

    def token_for(self, url: str, wall: float, *, sends_jobs: bool = False) -> str:
        """It stays the same for an hour. With no date to go by, it has no expiry."""
        expires_at = None if wall < EARLIEST_PLAUSIBLE else int(wall - wall % HOUR_S + TOKEN_TTL_S)
        terms = (urlsplit(url).hostname or "", expires_at, sends_jobs)
        if terms not in self._signed:
            grant = _sign(self._key, _Grant(*terms))
            self._signed[terms] = FLEET_TOKEN_PREFIX + _pack((self._certificate, grant))
        return self._signed[terms]

    def read_token(self, token: str) -> tuple[TokenClaims, str]:
        """Its claims, and the host that it is for. The caller checks that host and the expiry."""
        try:
            if len(token) > MAX_TOKEN_BYTES:
                raise ValueError
            parts = _unpack(token.removeprefix(FLEET_TOKEN_PREFIX), tuple[bytes, bytes])
            certificate = _verified(self._issuer, parts[0], _Certificate)
            grant = _verified(VerifyKey(certificate.public_key), parts[1], _Grant)
        except (ValueError, CryptoError):
            raise Unauthorized("The token is not signed with a key of this fleet.") from None
        claims = TokenClaims(
            expires_at=math.inf if grant.expires_at is None else grant.expires_at,
            subject=certificate.name,
            tiles_only=True,
            permissions=frozenset([SEND_JOBS] * (grant.sends_jobs and certificate.may_send_jobs)),
            is_fleet=True,
        )
        return claims, grant.host


def read_key_file(path: Path) -> str:
    """Raises Invalid."""
    try:
        with path.open("rb") as file:
            return text.decode(file.read(MAX_FILE_BYTES)).strip()
    except OSError as error:
        raise Invalid(f"{error.strerror}.") from None


def _fleet_id(issuer: VerifyKey) -> str:
    return bytes(issuer)[:6].hex()


def _sign(key: SigningKey, message: Struct) -> bytes:
    return bytes(key.sign(msgspec.msgpack.encode(message)))


def _verified(key: VerifyKey, signed: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(key.verify(signed), type=kind)


def _pack(parts: tuple[bytes, ...]) -> str:
    return base64.urlsafe_b64encode(msgspec.msgpack.encode(parts)).decode().rstrip("=")


def _unpack(word: str, kind: type[T]) -> T:
    return msgspec.msgpack.decode(base64.urlsafe_b64decode(word + "=="), type=kind)
