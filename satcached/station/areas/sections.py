"""Drafts: a section's lock, its commits, and its submission for review."""

import hashlib
import uuid
from collections.abc import Sequence
from sqlite3 import Connection, Row
from typing import Any, Literal, NamedTuple, TypeVar

from msgspec import UNSET, Raw, Struct, UnsetType

from satcached.base.clock import timestamp
from satcached.base.errors import Conflict, Invalid
from satcached.station.areas.snapshot import Key, Name, Text
from satcached.station.rows import decoded, insert, marks, update
from satcached.store.db.queries import Query

LOCK_S = 15 * 60
SECTIONS, COMMITS, SUBMISSIONS = "area_sections", "area_commits", "area_submissions"

_UNLOCKED = {"locked_by": None, "locked_at": None, "lock_expires_at": None}
_SNAPSHOTS = {  # for a row of each table, SQL for its snapshot, or for a function of that
    COMMITS: "{}(snapshot)",
    SUBMISSIONS: "(SELECT {}(snapshot) FROM area_commits AS c WHERE c.id = commit_id)",
}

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


WithSnapshot = TypeVar("WithSnapshot", Commit, Submission)


def sections_by_id(ids: Sequence[str]) -> Query[Section]:
    def decode(row: Row) -> Section:
        found = decoded(Section, row)
        found.state = decoded(SectionState, row)
        return found

    sql = f"SELECT id AS section_id, * FROM {SECTIONS} WHERE id IN ({marks(ids)}) ORDER BY seq DESC"
    return Query(sql, ids, decode, "Section not found")


def commits_by_id(ids: Sequence[str], with_snapshot: bool) -> Query[Commit]:
    return _by_id(Commit, COMMITS, ids, with_snapshot)


def submissions_by_id(ids: Sequence[str], with_snapshot: bool) -> Query[Submission]:
    return _by_id(Submission, SUBMISSIONS, ids, with_snapshot)


def _by_id(
    kind: type[WithSnapshot], table: str, ids: Sequence[str], with_snapshot: bool
) -> Query[WithSnapshot]:
    def decode(row: Row) -> WithSnapshot:
        found = decoded(kind, row)
        found.snapshot = Raw(row["document"]) if with_snapshot else UNSET
        return found

    document = _SNAPSHOTS[table].format("") if with_snapshot else "NULL"
    sql = f"""SELECT {", ".join(kind.__struct_fields__[:-1])}, CAST({document} AS BLOB) AS document
              FROM {table} WHERE id IN ({marks(ids)}) ORDER BY seq DESC"""
    return Query(sql, ids, decode, f"{kind.__name__} not found")


def newest(table: str, with_snapshot: bool = False, **where: str | None) -> Query[tuple[str, int]]:
    """Each row's id, and the size of its snapshot if that is wanted. A filter may be None."""
    given = {column: value for column, value in where.items() if value is not None}
    condition = " AND ".join(f"{column} = ?" for column in given) or "1"
    size = _SNAPSHOTS[table].format("length") if with_snapshot else "0"
    sql = f"SELECT id, {size} FROM {table} WHERE {condition} ORDER BY seq DESC"
    return Query(sql, [*given.values()], tuple)


def section(db: Connection, section_id: str) -> Section:
    return sections_by_id([section_id]).one(db)


def state(db: Connection, section_id: str) -> SectionState:
    current = section(db, section_id).state
    assert current is not UNSET
    return current


def commit(db: Connection, commit_id: str, with_snapshot: bool) -> Commit:
    return commits_by_id([commit_id], with_snapshot).one(db)


def submission(db: Connection, submission_id: str, with_snapshot: bool) -> Submission:
    return submissions_by_id([submission_id], with_snapshot).one(db)


def snapshot_of(db: Connection, commit_id: str) -> bytes:
    return bytes(commit(db, commit_id, True).snapshot)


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
    if newest(SUBMISSIONS, section_id=section_id, status="pending").all(db):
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
        COMMITS,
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
        SUBMISSIONS,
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
