"""The departure check and the jobs' actions, in a real browser."""

from satcached.config.units import format_size
from tests.support.browser import PHONE, button, expect, signed_in

NAME = "<img src=x onerror=boom()> 7"


async def test_the_verdict_follows_the_store_and_is_unknown_without_the_daemon(node):
    async with signed_in(node, PHONE) as page:
        verdict, check = page.locator("#verdict"), page.locator("#departure")
        await expect(check).to_contain_text("Not ready No job is pinned")
        job = await node.prefetch(name=NAME)
        await expect(verdict).to_have_text("Ready")
        await node.stop()
        await expect(verdict).to_have_text("Unknown")
        await expect(page.locator("#jobs .state")).to_have_text("Unknown")
        node.sql("DELETE FROM tiles WHERE zoom_level = 1")
        await node.start()
        await expect(verdict).to_have_text("Not ready")
        await verdict.tap()
        await expect(check.get_by_text("4 of 21 tiles missing at zoom 1.")).to_be_visible()
        await button(check, f"Show {NAME}").tap()
        await expect(button(page.locator(f"#job-{job['id']}"), NAME)).to_be_focused()
        await button(page, "Fetch the rest").tap()
        await expect(verdict).to_have_text("Ready")
        assert await page.evaluate("document.documentElement.scrollWidth") == 390


async def test_by_keyboard_rename_export_delete_and_import_again(node, tmp_path):
    await node.prefetch(0, name="shared")
    job = await node.prefetch()
    async with signed_in(node) as page:
        card, dialog = page.locator(f"#job-{job['id']}"), page.get_by_role("dialog")
        await button(card, "Rename").press("Enter")
        await page.keyboard.type(f"{NAME}\n")
        await expect(card.locator(".title")).to_have_text(NAME)
        await expect(button(card, "Rename")).to_be_focused()

        await button(card, "Export").press("Enter")
        async with page.expect_download() as downloading:
            await button(dialog, "Export").press("Enter")
        download = await downloading.value
        await download.save_as(tmp_path / "job.mbtiles")
        assert (await node.get(download.url.removeprefix(node.url))).status == 404
        await page.keyboard.press("Escape")

        await button(card, "Delete").press("Enter")
        sizes = node.sql("SELECT sum(length(tile_data)) FROM tiles GROUP BY zoom_level = 0")
        freed, kept = (format_size(size) for (size,) in sizes)
        await expect(dialog).to_contain_text(f"frees {freed}.Other jobs pin the other {kept}")
        await expect(button(dialog, "Cancel")).to_be_focused()
        await button(dialog, "Delete").press("Enter")
        await expect(page.locator("#jobs .title")).to_have_text(["shared"])
        assert node.sql("SELECT count(*) FROM tiles") == [(1,)]

        await expect(button(page, "Import tiles…")).to_be_focused()
        await page.keyboard.press("Enter")
        await page.get_by_label("Tile file").set_input_files(node.config_path)
        await button(dialog, "Import").press("Enter")
        await expect(dialog.get_by_role("alert")).to_contain_text("not an MBTiles file")
        await expect(button(dialog, "Import")).to_be_focused()
        await page.get_by_label("Tile file").set_input_files(tmp_path / "job.mbtiles")
        await button(dialog, "Import").press("Enter")
        await expect(dialog).to_contain_text(f"Imported 21 tiles as {NAME}.")
        await expect(page.locator("#departure")).to_contain_text("2 pinned jobs are on board.")
