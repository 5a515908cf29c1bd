"""The versions that pyproject.toml allows."""

import tomllib
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from aiohttp.client_proto import ResponseHandler
from packaging.requirements import Requirement
from packaging.version import Version

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
NEEDED = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["fleet"]]
ALLOWED = {need.name: need.specifier for need in map(Requirement, NEEDED)}
REVIEW = """This version of aiohttp is not the one that its private parts were checked against.
Read its changes against api/server/transport/connection.py, http/repeated_get.py, http/connector.py
and cli/support/service.py, and run `make test soak`. Then change pyproject.toml and this test."""


def test_every_dependency_has_a_floor():
    """`make lowest` would otherwise test its very first release."""
    assert [name for name, allowed in ALLOWED.items() if ">=" not in str(allowed)] == []


def test_only_the_tested_minor_version_of_aiohttp_is_allowed():
    tested, allowed = Version(aiohttp.__version__), ALLOWED["aiohttp"]
    assert tested in allowed, REVIEW
    assert f"{tested.major}.{tested.minor + 1}.0" not in allowed, REVIEW
    assert f"{tested.major}.{tested.minor - 1}.999" not in allowed, REVIEW


@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        (web.RequestHandler.finish_response, ("self", "request", "resp", "start_time")),
        (aiohttp.TCPConnector.connect, ("self", "req", "traces", "timeout")),
        (ResponseHandler.set_response_params, ("self",)),
    ],
)
def test_aiohttps_private_methods_are_as_we_use_them(method, parameters):
    code = method.__code__
    assert code.co_varnames[: code.co_argcount] == parameters, REVIEW


def test_aiohttp_calls_the_method_that_we_override():
    """Without the call, a connection would hang after its first answer."""
    assert "finish_response" in web.RequestHandler._handle_request.__code__.co_names, REVIEW
