"""No value of a repeated option or query parameter is dropped in silence."""

import click
import pytest
from click.testing import CliRunner

from satcached.cli.commands import satcached
from tests.support.node import run_command


def options_of(command, words=()):
    if isinstance(command, click.Group):
        ctx = click.Context(command)
        for name in command.list_commands(ctx):
            yield from options_of(command.get_command(ctx, name), (*words, name))
    else:
        yield from ((words, each) for each in command.params if isinstance(each, click.Option))


def test_every_option_of_every_command_refuses_a_second_value():
    tried = 0
    for words, option in options_of(satcached):
        if option.multiple or (option.is_flag and not option.secondary_opts):
            continue
        name = option.opts[0]
        twice = [name, *option.secondary_opts] if option.is_flag else [name, "1", f"{name}=2"]
        # With --help, a command that took them would do nothing, and end with 0.
        ended = CliRunner().invoke(satcached, [*words, *twice, "--help"])
        assert (ended.exit_code, "takes one value" in ended.stderr) == (2, True), (words, name)
        tried += 1
    assert tried > 100


def test_the_same_value_again_and_repeatable_options_pass():
    words = "prefetch --zoom 1 --zoom 1 --json --json --layer a --layer b --help"
    assert CliRunner().invoke(satcached, words.split()).exit_code == 0


@pytest.mark.parametrize(
    "words",
    ["serve --config a --config b", "jobs --limit 1 --limit 2", "jobs --url a list --url b"],
)
async def test_no_short_cut_of_the_command_line_skips_the_check(words):
    ended = await run_command(*words.split())
    assert (ended.returncode, "takes one value" in ended.stderr) == (2, True)


async def test_a_query_parameter_may_come_again_only_with_the_same_value(node):
    for query in ("fetch=true&fetch=false", "fallback=parent&fallback=x", "token=a&token=b"):
        answer = await node.get(f"/tiles.json?{query}")
        assert (answer.status, "given twice" in answer.text) == (400, True)
    answer = await node.get("/tiles.json?fetch=false&fetch=false")
    assert answer.json["tiles"][0].endswith("?fetch=false")
