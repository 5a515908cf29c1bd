"""The commands that open a store themselves, in a folder where the demo runs."""

import pytest
from click.testing import CliRunner

from satcached.cli.commands import satcached
from tests.support.node import Process
from tests.support.tile_files import GOOD, mbtiles


@pytest.fixture
async def demo(make_node):
    node = await make_node(Process).start("--demo")
    await node.prefetch(zoom=1, name="Bay", layers=["default", "marks"])
    return node


def run(node, line):
    return CliRunner().invoke(satcached, [*line.split(), "--config", str(node.config_path)])


async def test_they_work_on_the_demo_and_it_takes_its_own_export(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line, said in [
        ("export bay.mbtiles --job Bay --layer marks", "Exported 4 tiles"),
        ("inventory bay.list", "Listed 4 tiles"),
        ("check", "satcached-demo.mbtiles: 4 good tiles"),
        ("backup copy", "satcached-demo-marks.mbtiles to"),
    ]:
        ended = run(demo, line)
        assert (ended.exit_code, said in ended.stdout) == (0, True), ended.output
        assert "made-up tiles" in ended.stderr
    await demo.command("jobs cancel", "Bay", "--discard")
    ended = await demo.command("import", "bay.mbtiles", "--layer", "marks")
    assert "Imported 4 tiles into layer marks" in ended.stdout, ended.stderr
    assert (await demo.layers())["marks"]["tiles"] == 4

    await demo.stop()
    assert "Add --demo" in run(demo, "check").stderr
    assert "while `satcached serve --demo` runs" in run(demo, "import bay.mbtiles").stderr
    ended = await demo.command("import", "bay.mbtiles", "--layer", "marks", "--demo")
    assert (ended.returncode, demo.store_path.exists()) == (0, False), ended.stderr


async def test_real_tiles_and_made_up_ones_stay_apart(demo, tmp_path):
    real = mbtiles(tmp_path / "real", GOOD)
    assert "This is the demo's store" in (await demo.command("import", real, "--demo")).stderr
    assert "the demo is running, but" in (await demo.command("import", real)).stderr
    ended = run(demo, "check")
    assert f"tiles.mbtiles: {len(GOOD)} good tiles" in ended.stdout
    assert "--demo chooses" in ended.stderr
