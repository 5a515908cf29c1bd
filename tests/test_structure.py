"""Rules for the package's structure that import-linter's contracts do not cover."""

import ast
import functools
import re
from collections import Counter
from pathlib import Path

import grimp

PACKAGE = Path(__file__).parents[1] / "satcached"
CORE = {"follow", "http", "jobs", "layers", "links", "nodes", "sources", "store"}


@functools.cache
def trees():
    return {p.relative_to(PACKAGE): ast.parse(p.read_text()) for p in PACKAGE.rglob("*.py")}


def public_classes():
    for path, tree in trees().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                yield path, node


def test_no_module_is_in_an_import_cycle():
    """The graph includes imports inside functions and under TYPE_CHECKING."""
    graph = grimp.build_graph("satcached", cache_dir=None)
    imports_in_cycles = {
        (importer, imported)
        for importer in graph.modules
        for imported in graph.find_modules_directly_imported_by(importer)
        if graph.chain_exists(importer=imported, imported=importer)
    }
    assert imports_in_cycles == set()


def test_no_route_reaches_through_a_chain_of_attributes():
    """`call.jobs.get` is the longest. The request is aiohttp's object, and has its own parts."""
    chains = set()
    for path, tree in trees().items():
        for node in ast.walk(tree):
            written = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            if re.fullmatch(r"call\.(?!request\.)\w+\.\w+\.\w+", written):
                chains.add(f"{path.name}: {written}")
    assert chains == set()


def test_no_two_public_classes_share_a_name():
    counts = Counter(node.name for _, node in public_classes())
    assert [name for name, count in counts.items() if count > 1] == []


def test_each_core_class_with_methods_says_what_it_is():
    functions = (ast.FunctionDef, ast.AsyncFunctionDef)
    unexplained = [
        f"{path}: {node.name}"
        for path, node in public_classes()
        if path.parts[0] in CORE
        and any(isinstance(member, functions) for member in node.body)
        and not ast.get_docstring(node)
    ]
    assert unexplained == []
