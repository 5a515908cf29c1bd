import asyncio
import contextlib
import json
import os
import pty
import subprocess

import pytest

from tests.support.node import SATCACHED, run_command
from tests.support.upstream import Reply

SQUARE = ("--center", "-33.9,151.2", "--size", "2km", "--zoom", "12-14")


async def test_prefetch_estimates_waits_and_confirms(node, upstream):
    estimate = json.loads((await node.command("prefetch", *SQUARE, "--dry-run", "--json")).stdout)
    assert upstream.asked == []
    ended = await node.command("prefetch", *SQUARE)
    assert (ended.returncode, len(upstream.asked)) == (0, estimate["tiles_total"])
    assert (14, 15073, 9833) in upstream.asked
    assert f"On board: all {estimate['tiles_total']} tiles." in ended.stdout


async def test_prefetch_reads_a_file_as_the_api_does(node, tmp_path):
    path = tmp_path / "Trip.CSV"
    path.write_text("lat;lon\n45,1;13,1\n45,2;13,3", encoding="utf-16")
    options = ("--zoom", "14", "--buffer", "0.5km", "--priority", "80", "--no-wait", "--json")
    job = json.loads((await node.command("prefetch", path, *options)).stdout)
    geometry = (await node.post("/api/v1/shapes", path.read_bytes())).json["geometry"]
    same = await node.prefetch(zoom=14, geometry=geometry, buffer_m=500)
    assert (job["name"], job["priority"], job["bbox"]) == ("Trip.CSV", 80, same["bbox"])


async def test_prefetch_fails_unless_the_area_is_on_board(node, upstream):
    upstream.every = Reply(404)
    ended = await node.command("prefetch", *SQUARE)
    assert (ended.returncode, "has none of its tiles" in ended.stderr) == (1, True)
    await node.patch("/api/v1/link", {"offline": True})
    ended = await node.command("prefetch", "--bbox", "1,1,2,2", "--zoom", "5", "--timeout", "500ms")
    assert (ended.returncode, "waiting for link" in ended.stderr) == (1, True)


async def test_a_terminal_gets_a_bar_with_the_reason_for_a_wait(start):
    node = await start(link={"daily_budget": "0"})
    screen, terminal = pty.openpty()
    command = [*SATCACHED, "prefetch", "--config", node.config_path, *SQUARE, "--timeout", "1s"]
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "150"}, b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        with contextlib.suppress(OSError):
            while chunk := await asyncio.to_thread(os.read, screen, 4096):
                shown += chunk
    os.close(screen)
    assert all(part in shown.decode() for part in ("DOES NOT FIT", "━", "waiting for budget"))


async def test_job_and_link_commands(start):
    node = await start(link={"offline": True})
    job_id = await node.submit(name="[bold]Bay\x1b[2J")
    assert "paused" in (await node.command("jobs pause", job_id[:6])).stdout
    await node.command("jobs priority", job_id, "9")
    listed = (await node.command("jobs")).stdout
    assert listed.split("\n")[1].split()[:5] == [job_id[:8], "[bold]Bay", "[2J", "paused", "9"]
    assert (await node.command("jobs coverage", job_id)).returncode == 1
    await node.command("link", "--online", "--rate", "5MB/s")
    await node.command("jobs resume", job_id)
    await node.finished(job_id)
    assert (await node.command("jobs coverage", job_id)).returncode == 0
    remote = await run_command("status", "--url", node.url, "--token", node.token())
    assert "21, zoom 0-2" in remote.stdout
    assert "limit 5 MB/s" in remote.stdout
    assert (
        json.loads((await node.command("jobs cancel", job_id, "--json")).stdout)["pinned"] is False
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("prefetch", "--zoom", "3"), "Give one area"),
        (("prefetch", *SQUARE[:-1], "18-12"), "such as 12-18"),
        (("prefetch", "--center", "151,-33", *SQUARE[2:]), "LAT,LON"),
        (("prefetch", "nothing.gpx", "--zoom", "3"), "nothing.gpx: No such file"),
        (("prefetch", "--bbox", "-180,-85,180,85", "--zoom", "0-22"), "a job may have"),
        (("jobs pause", "zzz"), "no job 'zzz'"),
        (("status", "--token", "junk"), "not a JWT"),
    ],
)
async def test_an_error_is_one_helpful_line(node, arguments, cause):
    ended = await node.command(*arguments)
    assert (ended.returncode != 0, ended.stderr.count("\n")) == (True, 1)
    assert cause in ended.stderr


async def test_a_name_means_its_newest_job_and_discarding_spares_other_pins(
    node, upstream, tmp_path
):
    upstream.answers[0, 0, 0] = Reply(404)
    await node.prefetch(zoom=1, name="Bay")
    newest = await node.prefetch(zoom=(0, 2), name="Bay")
    assert "nothing here at zoom 0" in (await node.command("jobs coverage", "Bay")).stdout
    exported = await node.command("export", tmp_path / "bay.mbtiles", "--job", "Bay")
    assert "only 20 of the job's 21" in exported.stderr
    await node.command("jobs cancel", newest["id"], "--discard")
    assert node.sql("SELECT zoom_level, count(*) FROM tiles GROUP BY 1") == [(1, 4)]
