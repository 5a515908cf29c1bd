"""Other people's programs, as peers and oracles."""

import contextlib
import json
import shutil
import socket
import subprocess

import pytest

from tests.support.node import until


def require(program):
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    return path or pytest.skip(f"{program} is not installed")


def run(program, *arguments, **options):
    command = [require(program), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def gdalinfo(path):
    return json.loads(run("gdalinfo", "-json", path))


def gdal_colour(path, lon, lat):
    values = run("gdallocationinfo", "-valonly", "-wgs84", path, lon, lat).split()
    return [int(value) for value in values[:3]]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.asynccontextmanager
async def nginx(folder, location):
    """Serves `location / { ... }`, and yields its address."""
    port = free_port()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"""daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
        http {{ access_log off; {temporary}
            server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }} }}"""
    )
    command = [require("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            await until(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
