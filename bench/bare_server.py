"""python bare_server.py PORT FOLDER: the least that serves tiles with aiohttp and uvloop."""

import sys
from pathlib import Path

import uvloop
from aiohttp import web


async def tile(request: web.Request) -> web.Response:
    path = Path(sys.argv[2], "{z}/{x}/{y}.jpg".format_map(request.match_info))
    return web.Response(body=path.read_bytes(), content_type="image/jpeg")


app = web.Application()
app.router.add_get(r"/{z:\d+}/{x:\d+}/{y:\d+}.jpg", tile)
web.run_app(
    app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=uvloop.new_event_loop()
)
