import ast

from tests.support import ROOT
from tred_stages.files import digests


def parsed_imports(node):
    """What Python's own parser finds, but for the imports that only the type checker makes."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield node.module
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, ast.expr):
                yield from parsed_imports(child)


def test_keys_follow_every_import_that_pythons_parser_finds():
    files = sorted((ROOT / "tred_stages").rglob("*.py"))
    assert len(files) > 100
    for file in files:
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        assert set(digests._imports(module)) >= {*parsed_imports(ast.parse(file.read_bytes()))}
