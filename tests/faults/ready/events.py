"""What can happen to a vehicle's node. Each event acts on a real daemon, and tells the model."""

import asyncio
import contextlib
import http.client
import itertools
import json
import shutil
import signal
import sqlite3
import time
import uuid

import msgspec

from tests.faults.ready import model
from tests.faults.ready.model import COARSEST, FINEST, HEIGHTS, LAYERS, Area, Job, Version
from tests.support import tile_files, tiles
from tests.support.node import until
from tests.support.upstream import Reply, cut_off

PAGE = 4096
MAX_JOBS = 6
FLEET_JOBS = "/api/v1/fleet/jobs"
BAD_ANSWERS = {
    "fillers": Reply(200, tiles.picture("PNG", side=1)),
    "404": Reply(404),
    "500": Reply(500),
    "junk": Reply(200, b"<html>Please log in</html>"),
    "cut-off": cut_off,
}


class Source:
    """A layer's provider. It can publish new imagery, and turn bad for all tiles or for half."""

    def __init__(self, layer, server):
        self.version, self.url = Version(layer), server.base + "/{z}/{x}/{y}.png"
        self.bad_answer, self.bad_every = None, 1
        server.every = self._answer

    def _answer(self, request, connection):
        version, bad = self.version, self.bad_answer
        if bad and sum(request.tile) % self.bad_every == 0:
            return bad(request, connection) if callable(bad) else bad
        etag = {"ETag": f'"{version.edition}"'}
        if request.headers.get("If-None-Match") == etag["ETag"]:
            return Reply(304, headers=etag)
        return Reply(200, model.png(version, request.tile), etag)


class Events:
    """The events, and the list of `steps` that they have taken."""

    def __init__(self, rng, node, make_server):
        self.rng, self.node, self.model, self.steps = rng, node, model.Model(), []
        self.sources = {layer: Source(layer, make_server()) for layer in LAYERS}
        self.station = None
        self._relay = make_server()
        self._numbers = itertools.count(1)
        self._exports = []
        self._foreign_files = set()
        self._folder = node.folder.with_name("usb")
        self._folder.mkdir()
        self._write_config()

    def deck(self):
        """Every kind of event, in a random order."""
        deck = [
            *(self.add_job, self.add_job, self.add_job, self.pin_or_unpin, self.delete_job),
            *(self.import_survey, self.import_export, self.import_into_wrong_layer),
            *(self.break_off_import, self.refresh, self.refresh, self.look_at_map),
            *(self.zero_pages, self.truncate_file, self.delete_file, self.swap_file),
            *(self.change_max_zoom, self.change_bounds, self.add_or_remove_layer),
            *(self.turn_source_bad, self.turn_source_bad, self.turn_sources_good, self.kill),
        ]
        return self.rng.sample(deck, len(deck))

    async def begin(self, station):
        """A job on board in every layer, with exports and backups to use later."""
        self.station = station
        job = await self.add_job(layers=list(LAYERS), pinned=True)
        await until(self.is_ready)
        self.model.set_pinned([job.name])
        await self._export(job, self.rng.choice(LAYERS))
        await self._restart()

    # Jobs

    async def add_job(self, layers=None, pinned=None, is_cut_short=False):
        rng, in_use = self.rng, list(self.model.limits)
        job = self._new_job("job", layers or rng.sample(in_use, rng.randint(1, len(in_use))))
        if is_cut_short:  # by either limit
            job.area = job.area._replace(west=model.BOUNDS.east - 1, east=model.BOUNDS.east + 1)
            job.zooms = range(job.zooms[0], FINEST + 1)
        pinned = pinned or rng.random() < 0.8
        job.is_at_station = pinned and rng.random() < 0.6
        self._log(f"add {job}, pinned={pinned}")
        body = {"id": str(uuid.uuid4()), "name": job.name, "layers": job.layers, "pinned": pinned}
        body |= {"bbox": job.area.bbox, "min_zoom": job.zooms[0], "max_zoom": job.zooms[-1]}
        if job.is_at_station:
            (device,) = (await self.station.get("/api/v1/devices")).json["devices"]
            answer = await self.station.post(FLEET_JOBS, body | {"device_ids": [device["id"]]})
        else:
            answer = await self.node.post("/api/v1/jobs", body)
        if self._was_taken(answer) and pinned and not job.is_at_station:
            self.model.set_pinned(self.model.pinned | {job.name})
        await self._work_a_while()
        return job

    async def pin_or_unpin(self):
        if listed := await self._choose_job():
            self._log(f"set pinned={not listed['pinned']} for {listed['name']}")
            self.model.set_pinned(self.model.pinned - {listed["name"]})
            body = {"pinned": not listed["pinned"]}
            self._was_taken(await self.node.patch(f"/api/v1/jobs/{listed['id']}", body))
            await self._work_a_while()

    async def delete_job(self):
        while listed := await self._choose_job():
            if not await self._delete(listed) or len(await self.listed_jobs()) <= MAX_JOBS:
                return

    async def _delete(self, listed):
        self._log(f"delete {listed['name']}")
        self.model.set_pinned(self.model.pinned - {listed["name"]})
        if job := self.model.jobs.get(listed["name"]):
            job.is_at_station = False
        await self.station.ask("DELETE", f"{FLEET_JOBS}/{listed['id']}")  # or it sends it again
        return self._was_taken(await self.node.post(f"/api/v1/jobs/{listed['id']}/delete"))

    async def refresh(self):
        """Each source has new imagery, which a refresh that completes must have brought."""
        for source in self.sources.values():
            source.version = source.version._replace(edition=source.version.edition + 1)
        if not (listed := await self._choose_job()):
            return
        self._log(f"publish new editions, and refresh {listed['name']}")
        self.model.protected.discard(listed["name"])
        answer = await self.node.post(f"/api/v1/jobs/{listed['id']}/refresh")
        if answer.status == 409 or not self._was_taken(answer):  # an import may be under way
            return
        await self._until_idle()
        job = self.model.jobs.get(listed["name"])
        is_done = (await self.node.job(listed["id"])).get("status") == "completed"
        if job and is_done and not job.file:
            imported = {(layer, tile) for layer, tile, _ in self.model.imported}
            for layer, tile in (job.pins & self.model.expected.keys()) - imported:
                if self.model.limits.get(layer) == {} and not self.sources[layer].bad_answer:
                    self.model.expected[layer, tile] = {self.sources[layer].version}

    async def look_at_map(self):
        """Misses are fetched, and old tiles renewed."""
        self._log("look at the map")
        seen = self.model.pins() | {("default", t) for t in Area.random(self.rng).tiles([FINEST])}
        await asyncio.gather(*(self.node.layer_tile(layer, *tile) for layer, tile in seen))

    # Imports

    async def import_survey(self):
        job = self._new_survey()
        self._log(f"import {job}")
        await self._import(job, "--layer", *job.layers)

    async def import_export(self):
        """With no --layer, since the file names its own."""
        job = await self._take_export()
        self._log(f"import {job}")
        await self._import(job)

    async def import_into_wrong_layer(self):
        """It may be taken only if it is of the same kind, and replaces no pinned tile."""
        job = await self._take_export()
        (named,) = job.layers
        (layer,) = job.layers = [self.rng.choice([each for each in LAYERS if each != named])]
        self._log(f"import {job}, which is of layer {named}")
        done = await self.node.command("import", job.file, "--name", job.name, "--layer", layer)
        self._log(f"  exit status {done.returncode}")
        if done.returncode == 0:
            assert HEIGHTS not in (named, layer), "heights and imagery were mixed"
            self.model.imported |= {(layer, *each) for each in job.content.items()}

    async def break_off_import(self):
        """The connection is lost in the middle of a batch. `repair` runs the import again."""
        job, is_abort_heard = self._new_survey(), self.rng.random() < 0.5
        self._log(f"break off the import of {job}, is_abort_heard={is_abort_heard}")
        self.model.allow_import(job)
        self._relay.every = lambda request, _: self._pass_on(request, is_abort_heard)
        through = ("--url", self._relay.base, "--token", self.node.token())
        options = ("--name", job.name, "--layer", *job.layers, *through)
        assert (await self.node.command("import", job.file, *options)).returncode != 0

    def _pass_on(self, request, is_abort_heard):
        body, is_batch = request.body, request.path.endswith("/tiles")
        if request.path.endswith("/abort") and not is_abort_heard:
            return None
        if is_batch:
            body = msgspec.msgpack.encode(msgspec.msgpack.decode(body)[::2])
        method = "POST" if "Content-Length" in request.headers else "GET"
        headers = {k: v for k, v in request.headers.items() if k != "Content-Length"}
        address = self.node.url.removeprefix("http://")
        with contextlib.closing(http.client.HTTPConnection(address)) as daemon:
            daemon.request(method, request.path, body or None, headers)
            answer = daemon.getresponse()
            reply = Reply(answer.status, answer.read(), {"Content-Type": "application/json"})
        return None if is_batch else reply

    async def _import(self, job, *options):
        (layer,) = job.layers
        self.model.allow_import(job)
        done = await self.node.command("import", job.file, "--name", job.name, *options)
        if done.returncode:
            self._log(f"  refused: {done.stderr.strip()}")
            assert self._has_trouble(), done.stderr
            return
        self.model.set_pinned(self.model.pinned | {job.name})
        if job.name.startswith("survey") and not self.model.damaged & {layer, "default"}:
            self.model.protected.add(job.name)
            self.model.expected |= {(layer, t): {version} for t, version in job.content.items()}

    def _new_survey(self):
        job = self._new_job("survey", [self.rng.choice(list(self.model.limits))])
        job.content = dict.fromkeys(job.area.tiles(job.zooms), Version(job.name))
        content = {tile: model.png(version, tile) for tile, version in job.content.items()}
        job.file = tile_files.mbtiles(self._folder / f"{job.name}.mbtiles", content)
        return job

    async def _export(self, job, layer):
        (job_id,) = [each["id"] for each in await self.listed_jobs() if each["name"] == job.name]
        answer = await self.node.post(f"/api/v1/jobs/{job_id}/export?layer={layer}")
        made = json.loads(answer.text.splitlines()[-1])
        file = self._folder / f"export{next(self._numbers)}.mbtiles"
        file.write_bytes((await self.node.get(made["path"])).body)
        with contextlib.closing(sqlite3.connect(file)) as db:
            columns = "zoom_level, tile_column, (1 << zoom_level) - 1 - tile_row, tile_data"
            rows = db.execute(f"SELECT {columns} FROM tiles").fetchall()
        content = {row[:3]: model.version_of(row[3], row[:3]) for row in rows}
        assert content.keys() >= self.model.needed(job, layer), "an export lacks tiles"
        self._log(f"export layer {layer} of {job.name} to {file.name}")
        self._exports.append((job.area, layer, file, content))

    async def _take_export(self):
        """An import of an earlier export. A new one is made for later, if all is well."""
        area, layer, file, content = self.rng.choice(self._exports)
        if not (self._has_trouble() or self.model.has_limits) and await self.is_ready():
            job = self.model.jobs[self.rng.choice(sorted(self.model.pinned))]
            await self._export(job, self.rng.choice(job.layers))
        name, zooms = f"copy{next(self._numbers)}", range(min(content)[0], max(content)[0] + 1)
        own = shutil.copy(file, self._folder / f"{name}.mbtiles")
        self.model.jobs[name] = Job(name, area, zooms, [layer], own, content)
        return self.model.jobs[name]

    # Files

    async def zero_pages(self):
        async with self._damaging("zero pages of") as path:
            pages = range(path.stat().st_size // PAGE)
            chosen = self.rng.sample(pages, min(len(pages), self.rng.choice([1, 1, 4])))
            self._log(f"  pages {[page + 1 for page in chosen]} of {len(pages)}")
            with path.open("r+b") as file:
                for page in chosen:
                    file.seek(page * PAGE)
                    file.write(bytes(PAGE))

    async def truncate_file(self):
        async with self._damaging("truncate") as path:
            size = int(path.stat().st_size * self.rng.choice([0, 0.3, 0.8, 0.99]))
            self._log(f"  to {size} bytes")
            with path.open("r+b") as file:
                file.truncate(size)

    async def delete_file(self):
        async with self._damaging("delete") as path:
            path.unlink()

    async def swap_file(self):
        """For a backup, its own or another layer's."""
        async with self._damaging("swap") as path:
            other = self.rng.choice([path, self._path(self.rng.choice(LAYERS))])
            self._log(f"  for the backup of {other.name}")
            if other != path:
                self._foreign_files.add(path)
            shutil.copy(self._folder / other.name, path.with_name("new")).replace(path)

    @contextlib.asynccontextmanager
    async def _damaging(self, verb):
        present = [layer for layer in LAYERS if self._path(layer).exists()]
        layer, is_running = self.rng.choice(present), self.rng.random() < 0.6
        self._log(f"{verb} the file of {layer}, is_running={is_running}")
        self.model.note_damage(layer)
        if not is_running:
            await self.node.stop()
        yield self._path(layer)
        if not is_running:
            await self.node.start()

    def _path(self, layer):
        return self.node.store_path if layer == "default" else self.node.folder / f"{layer}.mbtiles"

    # The config

    async def change_max_zoom(self):
        await self._limit_and_free("max_zoom", FINEST - 1)

    async def change_bounds(self):
        await self._limit_and_free("bounds", model.BOUNDS.bbox)

    async def _limit_and_free(self, key, value):
        """A new limit comes with a job that it cuts short. The next change or repair lifts it."""
        if limited := [limits for limits in self.model.limits.values() if key in limits]:
            del limited[0][key]
            await self._apply_config()
        else:
            layer = self.rng.choice(list(self.model.limits))
            self.model.limits[layer][key] = value
            await self._apply_config()
            await self.add_job([layer], pinned=True, is_cut_short=True)

    async def add_or_remove_layer(self):
        layer = self.rng.choice(LAYERS[1:])
        if self.model.limits.pop(layer, None) is None:
            self.model.limits[layer] = {}
        await self._apply_config()

    async def _apply_config(self):
        by_reload = self.rng.random() < 0.7
        self._log(f"configure {self.model.limits}, by_reload={by_reload}")
        if not by_reload:
            await self._restart()
            return
        self._write_config()
        reloads = self.node.log.count('"reload')
        self.node.process.send_signal(signal.SIGHUP)
        await until(lambda: self.node.log.count('"reload') > reloads)

    def _write_config(self):
        tables = {
            layer: {"url": self.sources[layer].url, "max_age": "2s"}
            | ({"encoding": "terrarium"} if layer == HEIGHTS else {})
            | limits
            for layer, limits in self.model.limits.items()
        }
        self.node.configure(upstream=None, layers=None)
        self.node.configure(upstream=tables.pop("default"), layers=tables)

    # Sources and the process

    async def turn_source_bad(self):
        """And then something asks it."""
        layer, kind = self.rng.choice(LAYERS), self.rng.choice(["fillers", *BAD_ANSWERS])
        source = self.sources[layer]
        source.bad_answer, source.bad_every = BAD_ANSWERS[kind], self.rng.choice([1, 2])
        self._log(f"the source of {layer} sends {kind} for 1 tile in {source.bad_every}")
        await self.rng.choice([self.look_at_map, self.refresh, self.add_job])()

    async def turn_sources_good(self):
        self._log("the sources are good")
        for source in self.sources.values():
            source.bad_answer = None

    async def kill(self):
        """In the middle of some work."""
        if listed := await self._choose_job():
            self.model.protected.discard(listed["name"])
            await self.node.post(f"/api/v1/jobs/{listed['id']}/refresh")
        await asyncio.sleep(self.rng.random() / 20)
        self._log(f"kill, while refreshing {listed and listed['name']}")
        await self.node.kill()
        self.model.note_kill()
        await self.node.start()

    async def _restart(self):
        await self.node.stop()
        self._write_config()
        for layer in set(LAYERS) - self.model.damaged:
            if not (backup := self._folder / self._path(layer).name).exists() or (
                self.rng.random() < 0.5
            ):
                shutil.copy(self._path(layer), backup)
        await self.node.start()

    # The technician

    async def repair(self):
        """Does what the manual advises. That must lead to READY."""
        self._log("repair")
        was_bad = any(source.bad_answer for source in self.sources.values())
        await self.turn_sources_good()
        if self.model.damaged:
            await self._repair_files()
        elif was_bad or self.model.has_limits or self._has_trouble():
            self.model.limits = {layer: {} for layer in LAYERS}
            await self._apply_config()
        if not any(listed["pinned"] for listed in await self.listed_jobs()):
            await self.add_job(pinned=True)
        deadline = time.monotonic() + 40
        while not (verdict := (await self.node.get("/api/v1/ready")).json)["ready"]:
            assert time.monotonic() < deadline, (
                f"a repair did not lead to READY: {_reasons(verdict)}"
            )
            if any("restart satcached" in problem for problem in verdict["problems"]):
                self._log("  restart")
                await self._restart()
            for listed in verdict["jobs"]:
                if listed["state"] != "on-board":
                    await self._complete(listed)
            await self._until_idle()

    async def _repair_files(self):
        await self.node.stop()
        for path in self._foreign_files:
            for part in path.parent.glob(f"{path.name}*"):
                part.unlink() if part.is_file() else shutil.rmtree(part)
        self._foreign_files.clear()
        self.model.limits = {layer: {} for layer in LAYERS}
        self._write_config()
        if damaged := [each for each in sorted(self.model.damaged) if self._path(each).exists()]:
            options = [word for layer in damaged for word in ("--layer", layer)]
            done = await self.node.command("check", "--repair", *options)
            assert done.returncode == 0, done.stdout + done.stderr
        await self.node.start()
        if "default" in self.model.damaged:  # it held the list of jobs
            self.model.set_pinned([])
        self.model.damaged.clear()

    async def _complete(self, listed):
        job = self.model.jobs.get(listed["name"])
        if job and job.file and listed["status"] not in ("queued", "processing"):
            self._log(f"  import {job.name} again")
            await self._import(job, "--layer", *job.layers, "--replace")
            names = [each["name"] for each in await self.listed_jobs()]
            assert names.count(job.name) == 1, "the same file made a second job"
        elif "make the job again" in (listed["reason"] or ""):
            await self._delete(listed)
            await self.add_job(pinned=True)
        elif listed["status"] in ("completed", "failed"):
            self._log(f"  retry {listed['name']}")
            await self.node.post(f"/api/v1/jobs/{listed['id']}/retry")

    # Shared steps

    async def is_ready(self):
        return (await self.node.get("/api/v1/ready")).json["ready"]

    async def listed_jobs(self):
        answer = await self.node.get("/api/v1/jobs?limit=200")
        return answer.json["jobs"] if self._was_taken(answer) else []

    async def _choose_job(self):
        listed = await self.listed_jobs()
        return self.rng.choice(listed) if listed else None

    def _new_job(self, kind, layers):
        low = self.rng.randint(COARSEST, FINEST)
        zooms = range(low, self.rng.choice([low, FINEST, FINEST]) + 1)
        name = f"{kind}{next(self._numbers)}"
        self.model.jobs[name] = Job(name, Area.random(self.rng), zooms, layers)
        return self.model.jobs[name]

    async def _work_a_while(self):
        """Or not, so that the check and the next event meet unfinished work."""
        if self.rng.random() < 0.8:
            await self._until_idle()

    async def _until_idle(self):
        """A job may rightly wait for good, so running out of patience is no failure."""
        deadline = time.monotonic() + 0.5
        while time.monotonic() < deadline:
            await asyncio.sleep(0.03)
            if all(listed["finished_at"] for listed in await self.listed_jobs()):
                return

    def _has_trouble(self):
        return bool(self.model.damaged) or len(self.model.limits) < len(LAYERS)

    def _was_taken(self, answer):
        """Only a node with a damaged file or a removed layer may refuse."""
        assert answer.status < 300 or (self._has_trouble() and answer.status != 500), answer.text
        return answer.status < 300

    def _log(self, step):
        self.steps.append(step)


def _reasons(verdict):
    return verdict["problems"] + [(job["name"], job["reason"]) for job in verdict["jobs"]]
