"""The system's Chromium, headless, kept to loopback."""

import contextlib

from playwright.async_api import async_playwright, expect

from tests.support.node import PATIENCE_S
from tests.support.programs import require

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
FLAGS = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

expect.set_options(timeout=PATIENCE_S * 1000)


@contextlib.asynccontextmanager
async def browsing(url, device=DESKTOP):
    """Fails if a script throws, or if the page asks any other origin for anything."""
    origin, faults = "/".join(url.split("/")[:3]), []

    def note(request):
        if request.url.startswith("http") and not request.url.startswith(origin):
            faults.append(request.url)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=require("chromium"), args=FLAGS)
        page = await browser.new_page(**device)
        page.on("pageerror", faults.append)
        page.on("request", note)
        page.on("dialog", lambda dialog: dialog.accept())
        try:
            await page.goto(url)
            yield page
        finally:
            await browser.close()
            assert faults == []


def signed_in(node, device=DESKTOP, **claims):
    return browsing(f"{node.url}/ui#token={node.token(**claims)}", device)


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


async def go_to_harbour(page):
    """Centres the map on 45.28° N, 13.73° E, at zoom 13."""
    await expect(page.locator("#overlay-zoom option")).to_have_count(24)
    await page.get_by_label("Latitude, longitude").fill("45.28, 13.73")
    await button(page, "Go").click()
    await expect(page.locator("#went-to")).to_contain_text("45.2800° N, 13.7300° E")


async def drag(page, start, end):
    await page.mouse.move(*start)
    await page.mouse.down()
    await page.mouse.move(*end, steps=3)
    await page.mouse.up()


async def draw_box(page):
    await go_to_harbour(page)
    await button(page, "Box").click()
    await drag(page, (700, 300), (800, 400))
    await expect(page.locator("#estimate")).to_contain_text("Fits disk")
