"""From a minimal Debian with no PyPI to a vehicle that serves its mission with the link gone."""

import json
import re
import urllib.request

from tests.support.browser import browsing, button, draw_box, expect
from tests.support.upstream import FakeUpstream
from tests.system.package import CONFIG, install


async def test_install_prefetch_from_the_page_restart_and_serve(machine, deb):
    install(machine, deb)
    with machine.network():
        upstream = FakeUpstream()
        try:
            machine.run(f"""sed -i 's|^preset = .*|url = "{upstream.url}"|' {CONFIG}
                systemctl reload satcached""")
            link = re.search(r"http://\S+", machine.run("satcached ui"))[0]
            assert machine.attempt("satcached ready").returncode == 1
            async with browsing(link) as page:
                await draw_box(page)
                await page.get_by_label("Name").fill("Harbour")
                await button(page, "Start").click()
                await expect(page.locator("#jobs .state")).to_have_text("On board")
        finally:
            upstream.stop()

    for restart in (machine.reboot, lambda: (machine.cut_power(), machine.boot())):
        restart()
        (job,) = json.loads(machine.run("satcached ready --json"))["jobs"]
        assert (job["name"], len(upstream.asked) > 10) == ("Harbour", True)
        with machine.network():
            for z, x, y in upstream.asked:
                with urllib.request.urlopen(f"http://127.0.0.1:8470/tiles/{z}/{x}/{y}") as answer:
                    assert answer.read() == upstream.tile(z, x, y)
