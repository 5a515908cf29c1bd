"""/sections"""

import uuid
from sqlite3 import Connection
from typing import Any

import msgspec
from aiohttp import web
from msgspec import Raw, Struct

from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import ENVELOPED, Envelope
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid, NotFound
from satcached.base.jsontext import load_json
from satcached.station.areas import sections
from satcached.station.areas.sections import (
    ActorFields,
    Commit,
    Edit,
    Section,
    SectionState,
    Submission,
)
from satcached.station.areas.snapshot import Key, Name, Text, text_of, validated
from satcached.station.areas.wire import History, Page, actor, is_on, listing

routes = Routes(ENVELOPED, "Areas", unknown=None)

SECTION = "/sections/{section_id}"


class NewSection(ActorFields, kw_only=True):
    id: Key | None = None
    title: Any = None
    description: Text | None = None


class NewCommit(Edit, kw_only=True):
    snapshot: Any = None
    snapshot_json: str | None = None


class Restore(Edit, kw_only=True):
    commit_id: Name | None = None
    restore_commit_id: Name | None = None


class Editor(Struct):
    section: Section
    state: SectionState
    commit: Commit | None
    snapshot: Raw


class Committed(Struct):
    commit: Commit
    state: SectionState


class Locking(SectionState):
    """Clients look for the state in either place."""

    state: SectionState


@routes.add("GET", "/sections", produces=Envelope[list[Section]])
async def list_sections(call: Call, query: Page) -> web.StreamResponse:
    """Sections with their states, the last changed first."""
    found = await call.db.query(sections.newest(sections.SECTIONS))
    return await listing(call, found, query, sections.sections_by_id)


@routes.add("POST", "/sections", status=201)
async def create_section(call: Call, body: NewSection) -> Section:
    """Begin a draft."""
    if not isinstance(body.title, str) or not body.title.strip():
        raise Invalid("title is required")
    if len(body.title) > 500:
        raise Invalid("title may have 500 characters")
    key, by = text_of(body.id) or str(uuid.uuid4()), actor(call, body)
    store = call.store
    return await store.add(sections.create, key, body.title.strip(), body.description, by)


@routes.add("GET", SECTION)
async def read_section(call: Call) -> Editor:
    """A section and its newest snapshot, without taking the lock."""
    return await call.db.read(_editor, call.path("section_id"))


@routes.add("GET", SECTION + "/editor")
async def edit_section(call: Call, query: ActorFields) -> Editor:
    """The same, taking the lock for 15 minutes."""
    section_id, by = call.path("section_id"), actor(call)

    def write(db: Connection) -> Editor:
        sections.lock(db, section_id, by)
        return _editor(db, section_id)

    return await call.db.write(write)


@routes.add("POST", SECTION + "/lock")
async def lock_section(call: Call, body: ActorFields) -> Locking:
    """Take or renew the lock."""
    db, by = call.db, actor(call, body)
    return _locking(await db.write(sections.lock, call.path("section_id"), by))


@routes.add("POST", SECTION + "/unlock")
async def unlock_section(call: Call, body: ActorFields) -> Locking:
    """Give up the lock."""
    db, by = call.db, actor(call, body)
    return _locking(await db.write(sections.unlock, call.path("section_id"), by))


@routes.add("GET", SECTION + "/commits", produces=Envelope[list[Commit]])
async def list_commits(call: Call, query: History) -> web.StreamResponse:
    """A section's commits, newest first."""
    section = await call.db.query_one(sections.sections_by_id([call.path("section_id")]))
    whole = is_on(query.include_snapshot)
    found = await call.db.query(sections.newest(sections.COMMITS, whole, section_id=section.id))
    return await listing(call, found, query, lambda ids: sections.commits_by_id(ids, whole))


@routes.add("POST", SECTION + "/commits", status=201, max_body=LARGE_BODY)
async def create_commit(call: Call, body: NewCommit) -> Committed:
    """Commit a snapshot."""
    section_id, by = call.path("section_id"), actor(call, body)

    def write(db: Connection) -> Committed:
        sections.state(db, section_id)
        document = _snapshot_in(body)
        current = sections.require_editable(db, section_id, body, by)
        validated(document)
        commit = sections.add_commit(db, current, msgspec.json.encode(document), body, by, None)
        return Committed(commit, sections.state(db, section_id))

    return await call.store.add(write)


@routes.add("POST", SECTION + "/restore", status=201)
async def restore_commit(call: Call, body: Restore) -> Committed:
    """Commit an earlier commit's snapshot again."""
    section_id, by = call.path("section_id"), actor(call, body)
    source = text_of(body.commit_id or body.restore_commit_id)

    def write(db: Connection) -> Committed:
        sections.state(db, section_id)
        if not source:
            raise Invalid("commit_id is required")
        if sections.commit(db, source, False).section_id != section_id:
            raise NotFound("Commit not found")
        current = sections.require_editable(db, section_id, body, by)
        commit = sections.add_commit(
            db, current, sections.snapshot_of(db, source), body, by, source
        )
        return Committed(commit, sections.state(db, section_id))

    return await call.store.add(write)


@routes.add("POST", SECTION + "/submit", status=201)
async def submit_section(call: Call, body: ActorFields) -> Submission:
    """Submit the newest commit for review."""
    by = actor(call, body)
    return await call.store.add(sections.submit, call.path("section_id"), by)


def _locking(state: SectionState) -> Locking:
    return Locking(**msgspec.structs.asdict(state), state=state)


def _snapshot_in(body: NewCommit) -> object:
    document = body.snapshot
    if document is None and body.snapshot_json:
        try:
            document = load_json(body.snapshot_json.encode())
        except Invalid:
            raise Invalid("snapshot_json must be valid JSON") from None
    if not isinstance(document, dict):
        raise Invalid("snapshot is required")
    return document


def _editor(db: Connection, section_id: str) -> Editor:
    section, state = sections.section(db, section_id), sections.state(db, section_id)
    if head := state.head_commit_id:
        commit, snapshot = sections.commit(db, head, False), sections.snapshot_of(db, head)
        return Editor(section, state, commit, Raw(snapshot))
    empty = {"schema_version": 1, "section": {"id": section.id, "title": section.title}}
    empty |= {"entities": [], "geometries": [], "link_scopes": []}
    return Editor(section, state, None, Raw(msgspec.json.encode(empty)))
