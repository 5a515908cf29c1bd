"""Drafts: a section's lock, its commits, and its submission for review."""

import hashlib
import uuid
from sqlite3 import Connection
from typing import Any, Literal, NamedTuple

from msgspec import UNSET, Raw, Struct, UnsetType

from satcached.base.clock import timestamp
from satcached.base.errors import Conflict, Invalid, NotFound
from satcached.station.areas.snapshot import Key, Name, Text
from satcached.station.rows import insert, select, update

LOCK_S = 15 * 60
SECTIONS = "area_sections"

_UNLOCKED = {"locked_by": None, "locked_at": None, "lock_expires_at": None}

SubmissionStatus = Literal["pending", "approved", "rejected", "conflicted"]


class Actor(NamedTuple):
    name: str
    now: float

    @property
    def time(self) -> str:
        return timestamp(self.now)


class SectionState(Struct):
    section_id: str
    status: Literal["editing", "submitted", "approved", "rejected"]
    head_commit_id: str | None
    version: int
    locked_by: str | None
    locked_at: str | None
    lock_expires_at: str | None
    updated_at: str


class Section(Struct):
    id: str
    title: str
    description: str | None
    created_by: str
    created_at: str
    updated_at: str
    state: SectionState | UnsetType = UNSET


class Commit(Struct):
    id: str
    section_id: str
    parent_commit_id: str | None
    commit_no: int
    kind: Literal["manual", "restore"]
    restored_from_commit_id: str | None
    created_by: str
    created_at: str
    title: str | None
    note: str | None
    snapshot_hash: str
    snapshot: Any = UNSET  # encoded JSON; loaded only on request


class Submission(Struct):
    id: str
    section_id: str
    commit_id: str
    submitted_by: str
    submitted_at: str
    status: SubmissionStatus
    reviewed_by: str | None
    reviewed_at: str | None
    review_note: str | None
    snapshot_hash: str
    snapshot: Any = UNSET  # encoded JSON; loaded only on request


class ActorFields(Struct, kw_only=True):
    """Any of these may name the actor, if the token has no subject."""

    created_by: Key | None = None
    submitted_by: Key | None = None
    reviewed_by: Key | None = None
    user_id: Key | None = None
    user: Key | None = None


class Edit(ActorFields, kw_only=True):
    """What goes with a commit. `expected_head_commit_id` may be null, for no commit yet."""

    title: Name | None = None
    note: Text | None = None
    expected_version: int | Name | None = None
    expected_head_commit_id: Name | UnsetType | None = UNSET


def state(db: Connection, section_id: str) -> SectionState:
    query = f"SELECT id AS section_id, * FROM {SECTIONS} WHERE id = ?"
    if not (found := select(db, SectionState, query, section_id)):
        raise NotFound("Section not found")
    return found[0]


def section(db: Connection, section_id: str) -> Section:
    current = state(db, section_id)
    (found,) = select(db, Section, f"SELECT * FROM {SECTIONS} WHERE id = ?", section_id)
    found.state = current
    return found


def commit(db: Connection, commit_id: str, with_snapshot: bool) -> Commit:
    query = f"SELECT {', '.join(Commit.__struct_fields__[:-1])} FROM area_commits WHERE id = ?"
    if not (found := select(db, Commit, query, commit_id)):
        raise NotFound("Commit not found")
    found[0].snapshot = Raw(snapshot_of(db, commit_id)) if with_snapshot else UNSET
    return found[0]


def submission(db: Connection, submission_id: str, with_snapshot: bool) -> Submission:
    query = "SELECT * FROM area_submissions WHERE id = ?"
    if not (found := select(db, Submission, query, submission_id)):
        raise NotFound("Submission not found")
    found[0].snapshot = Raw(snapshot_of(db, found[0].commit_id)) if with_snapshot else UNSET
    return found[0]


def snapshot_of(db: Connection, commit_id: str) -> bytes:
    query = "SELECT CAST(snapshot AS BLOB) FROM area_commits WHERE id = ?"
    if (row := db.execute(query, (commit_id,)).fetchone()) is None:
        raise NotFound("Commit not found")
    return bytes(row[0])


def newest_ids(db: Connection, table: str, /, **where: str | None) -> list[str]:
    """Filters that are None are left out."""
    given = {column: value for column, value in where.items() if value is not None}
    if section_id := given.get("section_id"):
        state(db, section_id)
    condition = " AND ".join(f"{column} = ?" for column in given) or "1"
    query = f"SELECT id FROM {table} WHERE {condition} ORDER BY seq DESC"
    return [key for (key,) in db.execute(query, (*given.values(),))]


def create(db: Connection, key: str, title: str, description: str | None, by: Actor) -> Section:
    if db.execute(f"SELECT 1 FROM {SECTIONS} WHERE id = ?", (key,)).fetchone():
        raise Conflict("Section id already exists")
    made = {"created_by": by.name, "created_at": by.time, "updated_at": by.time}
    insert(db, SECTIONS, id=key, title=title, description=description, **made)
    return section(db, key)


def lock(db: Connection, section_id: str, by: Actor) -> SectionState:
    _require_lock_free(state(db, section_id), by)
    expiry = timestamp(by.now + LOCK_S)
    update(db, SECTIONS, section_id, locked_by=by.name, locked_at=by.time, lock_expires_at=expiry)
    return state(db, section_id)


def unlock(db: Connection, section_id: str, by: Actor) -> SectionState:
    if state(db, section_id).locked_by not in (None, by.name):
        raise Conflict("Section is locked by another user")
    update(db, SECTIONS, section_id, **_UNLOCKED)
    return state(db, section_id)


def require_editable(db: Connection, section_id: str, edit: Edit, by: Actor) -> SectionState:
    current = state(db, section_id)
    # The section's status cannot be used: after a conflict it stays "submitted", with nothing
    # pending.
    if newest_ids(db, "area_submissions", section_id=section_id, status="pending"):
        raise Conflict("Section is not editable")
    _require_lock_free(current, by)
    if edit.expected_version not in (None, "", current.version, str(current.version)):
        raise Conflict("Section version changed")
    expected_head = edit.expected_head_commit_id
    if expected_head is not UNSET and (expected_head or None) != current.head_commit_id:
        raise Conflict("Section head commit changed")
    return current


def add_commit(
    db: Connection,
    current: SectionState,
    snapshot: bytes,
    edit: Edit,
    by: Actor,
    source: str | None,
) -> Commit:
    key, version = str(uuid.uuid4()), current.version + 1
    insert(
        db,
        "area_commits",
        id=key,
        section_id=current.section_id,
        parent_commit_id=current.head_commit_id,
        commit_no=version,
        kind="restore" if source else "manual",
        restored_from_commit_id=source,
        created_by=by.name,
        created_at=by.time,
        title=edit.title,
        note=edit.note,
        snapshot_hash=hashlib.sha256(snapshot).hexdigest(),
        snapshot=snapshot,
    )
    (seq,) = db.execute(f"SELECT max(seq) + 1 FROM {SECTIONS}").fetchone()
    head = {"status": "editing", "head_commit_id": key, "version": version}
    update(db, SECTIONS, current.section_id, seq=seq, updated_at=by.time, **head)
    return commit(db, key, True)


def submit(db: Connection, section_id: str, by: Actor) -> Submission:
    current, key = state(db, section_id), str(uuid.uuid4())
    _require_lock_free(current, by)
    if current.status != "editing":
        raise Conflict("Section is not editable")
    if current.head_commit_id is None:
        raise Invalid("Section has no head commit to submit")
    insert(
        db,
        "area_submissions",
        id=key,
        section_id=section_id,
        commit_id=current.head_commit_id,
        submitted_by=by.name,
        submitted_at=by.time,
        status="pending",
        snapshot_hash=commit(db, current.head_commit_id, False).snapshot_hash,
    )
    update(db, SECTIONS, section_id, status="submitted", **_UNLOCKED)
    return submission(db, key, True)


def _require_lock_free(current: SectionState, by: Actor) -> None:
    """A lock dated in the future counts as expired: the clock was set back."""
    is_live = by.time < (current.lock_expires_at or "") <= timestamp(by.now + 2 * LOCK_S)
    if is_live and current.locked_by != by.name:
        raise Conflict("Section is locked by another user")
