"""satcached ui"""

import pytest
import zxingcpp
from click.testing import CliRunner
from PIL import Image

from satcached.cli.commands import ui

HALVES = {" ": (0, 0), "▀": (255, 0), "▄": (0, 255), "█": (255, 255)}


def scanned(text):
    """What a camera reads, if the terminal draws the blocks white on black."""
    lines = [line for line in text.splitlines() if line and set(line) <= set(HALVES)]
    if not lines:
        return None
    pixels = bytes(HALVES[each][half] for line in lines for half in (0, 1) for each in line)
    picture = Image.frombytes("L", (len(lines[0]), 2 * len(lines)), pixels)
    (code,) = zxingcpp.read_barcodes(picture.resize((400, 400), Image.Resampling.NEAREST))
    return code.text


@pytest.mark.parametrize(
    ("listen", "flags", "url", "said"),
    [
        ("0.0.0.0:8470", [], "http://192.0.2.7:8470", "on eth0, add --url http://192.0.2.9:8470"),
        ("192.0.2.1:80", [], "http://192.0.2.1:80", "Scan this"),
        ("127.0.0.1:8470", ["--url", "https://boat.example/"], "https://boat.example", "Scan this"),
        ("127.0.0.1:8470", [], None, 'Set server.listen to "0.0.0.0:8470"'),
        ("0.0.0.0:8470", ["--url", "http://localhost:9"], None, "a phone cannot reach"),
    ],
)
def test_the_qr_code_is_a_link_for_a_phone(tmp_path, monkeypatch, listen, flags, url, said):
    config = tmp_path / "satcached.toml"
    config.write_text(f'[server]\nlisten = "{listen}"\n[auth]\nsecret_file = "secret"\n')
    (tmp_path / "secret").write_text("s" * 32)
    addresses = [("wlan0", "192.0.2.7"), ("eth0", "192.0.2.9")]
    monkeypatch.setattr(ui, "own_addresses", lambda: addresses)
    result = CliRunner().invoke(ui.command, ["--config", str(config), *flags])
    (link,) = result.stdout.split()
    assert scanned(result.stderr) == (url and f"{url}/ui#{link.partition('#')[2]}")
    assert said in result.stderr
