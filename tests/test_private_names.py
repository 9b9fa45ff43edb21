"""No module uses a private name that another one defines."""

import ast
from pathlib import Path

import bayes_srgca

PACKAGE = Path(bayes_srgca.__file__).parent
# Named tuples' methods are public despite their spelling; Numba has no public way in.
FOREIGN = {"_asdict", "_fields", "_make", "_replace", "_cache"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FOREIGN


def intrusions(source):
    """Yield the line and the name of each private use of what `source` does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = [node for node in attributes if getattr(node.value, "id", "") in ("self", "cls")]
    defined = {node.attr for node in own if isinstance(node.ctx, ast.Store)}
    defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in attributes:
        if is_private(node.attr) and node not in own and node.attr not in defined:
            yield node.lineno, node.attr
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayes_srgca."):
            yield from ((node.lineno, each.name) for each in node.names if is_private(each.name))


def test_the_search_tells_intrusions_from_a_modules_own_names():
    source = """from bayes_srgca.model import _plain
class Fit:
    def __init__(self, model):
        self._state = model._problem
def state_of(fit):
    return fit._state._replace(), fit.__class__
"""
    assert sorted(intrusions(source)) == [(1, "_plain"), (4, "_problem")]


def test_no_module_uses_anothers_private_names():
    found = [
        f"{path.relative_to(PACKAGE)}:{line} {name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for line, name in intrusions(path.read_text("utf-8"))
    ]
    assert not found, "\n".join(found)
