"""Whatever happens to a node, READY means that navigation gets the right tiles and pictures.

A seed fixes the choices but not the timing, so a failure may take a few runs to come again.
Run one seed with `SEED=7 pytest tests/faults/ready`.
"""

import os
import random

import pytest

from satcached.base.clock import Clock
from tests.faults.ready.events import Events
from tests.faults.ready.views import FOLLOW, Views
from tests.support.node import Process
from tests.support.soak import rounds

SEEDS = [int(os.environ["SEED"])] if "SEED" in os.environ else range(rounds(1, 16))


@pytest.mark.parametrize("seed", SEEDS)
async def test_ready_holds_through_random_events(seed, make_node, make_upstream, tmp_path):
    rng, auth = random.Random(seed), {"secret_file": str(tmp_path / "secret")}
    # With no tile in memory, each read shows what the file holds.
    node = make_node(Process, auth=auth, follow=FOLLOW, store={"hot_cache": "0MB"})
    events = Events(rng, node, make_upstream)
    await node.start()
    fleet = {"enable": ["fleet"], "nodes": [node.url]}
    station = await make_node(clock=Clock(), auth=auth, station=fleet).start()
    verdicts = []
    try:
        await events.begin(station)
        views = Views(random.Random(seed), events)
        for event in events.deck():
            await event()
            verdicts.append(await views.check())
            events.steps.append("  READY" if verdicts[-1] else "  NOT READY")
            if not any(verdicts[-rng.randint(1, 3) :]):
                await events.repair()
                verdicts.append(await views.check())
    except Exception as error:
        error.add_note("\n".join([f"Seed {seed}, after these steps:", *events.steps]))
        raise
    assert verdicts.count(True) >= len(verdicts) / 4
    assert verdicts.count(False) >= 2
