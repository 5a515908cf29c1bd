"""What a version offers to programs and people, as a set of lines that can be compared."""

import subprocess
import sys

# In a process of its own, so that it can read another version's commands.
LIST_COMMANDS = """
import importlib.metadata, click

def walk(command, path):
    print(path)
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        names = [f"argument {arguments.index(each)}"] if each in arguments else each.opts
        for name in [*names, *each.secondary_opts]:
            print(path, name)
            for choice in getattr(each.type, "choices", ()):
                print(path, name, "=", choice)
    if isinstance(command, click.Group):
        context = click.Context(command)
        if default := getattr(command, "default", None):  # it runs when no subcommand is named
            walk(command.get_command(context, default), path)
        for name in command.list_commands(context):
            walk(command.get_command(context, name), f"{path} {name}")

(program,) = {*importlib.metadata.entry_points(group="console_scripts", name="satcached")}
if not isinstance(group := program.load(), click.Group):  # in releases up to 1.1.0, it is
    from satcached.cli.commands import satcached as group
walk(group, "satcached")
"""


def of_commands(options):
    """Each command, flag, argument and choice. `options` are those of `subprocess`."""
    listed = subprocess.check_output([sys.executable, "-c", LIST_COMMANDS], text=True, **options)
    return set(listed.splitlines())


async def of_api(node):
    """Each route, parameter, status, field and choice. The names of schemas do not count."""
    document = (await node.get("/docs.json")).json
    lines = set()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            schemas = {route: {}}
            for each in operation.get("parameters", []):
                schemas[f"{route} {each['in']} {each['name']}"] = each.get("schema", {})
            bodies = {"body": operation.get("requestBody", {})} | operation["responses"]
            for name, body in bodies.items():
                schemas |= {f"{route} {name}": {}} if body else {}
                for kind, content in body.get("content", {}).items():
                    schemas[f"{route} {name} {kind} "] = content.get("schema", {})
            for at, schema in schemas.items():
                lines.update(_fields(document["components"]["schemas"], schema, at))
    return lines


def _fields(named, schema, at, inside=()):
    yield at
    if not isinstance(schema, dict):
        return
    if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in inside:
        yield from _fields(named, named[name], at, (*inside, name))
    for value in schema.get("enum", []):
        yield f"{at} = {value}"
    parts = [(f"{at}.{name}", each) for name, each in schema.get("properties", {}).items()]
    parts += [(at, each) for key in ("anyOf", "oneOf", "allOf") for each in schema.get(key, [])]
    parts += [(f"{at}[]", schema[k]) for k in ("items", "additionalProperties") if schema.get(k)]
    for where, part in parts:
        yield from _fields(named, part, where, inside)
