"""Generate mutants from the syntax tree, each of which removes or reverses one guard.

A condition is forced true, and false. An operand of ``and`` or ``&`` is forced true, and one of
``or`` or ``|`` false. A comparison is reversed, and ``all`` and ``any`` are swapped. A forced
expression is still evaluated, so that its ``:=`` still binds.
"""

import ast
import copy
from collections import defaultdict
from typing import NamedTuple

PROBE = "__probe__"  # the built-in function that an instrumented module calls
FORCED = {
    "true": "({}) or True",
    "false": "({}) and False",
    "all true": "({}) | True",
    "all false": "({}) & False",
}
OPERANDS = {ast.And: "true", ast.Or: "false", ast.BitAnd: "all true", ast.BitOr: "all false"}
PAIRS = [(ast.Lt, ast.Gt), (ast.LtE, ast.GtE), (ast.Eq, ast.NotEq), ("all", "any")]
OPPOSITE = dict(PAIRS) | {second: first for first, second in PAIRS}
SET_MAKERS = ("set", "frozenset", "keys")


class Generated(NamedTuple):
    name: str  # the function and the text, which stay the same when the code moves
    path: str  # in the package
    span: tuple[int, int, int, int]  # first line and column, last line and column
    kind: str  # a key of FORCED, or "swapped"
    wrong: str

    def applied(self, source):
        first, start, last, end = self.span
        lines = source.encode().splitlines(keepends=True)  # columns count bytes
        before, after = [*lines[: first - 1], lines[first - 1][:start]], lines[last - 1][end:]
        return b"".join([*before, f"({self.wrong})".encode(), after, *lines[last:]]).decode()


def generate(path, source):
    """Every mutant of one module."""
    found = {}
    for function, parent in _nodes(ast.parse(source), ""):
        for node, kind, wrong in _changes(parent):
            name = f"{function or 'module'}: {ast.unparse(node)} -> "
            name += wrong if kind == "swapped" else kind
            found[_span(node), wrong] = Generated(name, path, _span(node), kind, wrong)
    return sorted(found.values(), key=lambda mutant: mutant.span)


def instrumented(source, numbered):
    """The module's tree, in which each mutant's expression e is ``PROBE(number, kind, e)``."""
    at = defaultdict(list)
    for number, mutant in numbered:
        at[mutant.span].append([ast.Constant(number), ast.Constant(mutant.kind)])

    class Probes(ast.NodeTransformer):
        def visit(self, node):
            probes = at.pop(_span(node), []) if isinstance(node, ast.expr) else []
            node = self.generic_visit(node)
            for arguments in probes:
                call = ast.Call(ast.Name(PROBE, ast.Load()), [*arguments, node], [])
                node = ast.copy_location(call, node)
            return node

    return ast.fix_missing_locations(Probes().visit(ast.parse(source)))


def may_change(kind, value):
    """Whether a mutation of this kind may change an expression that has this value."""
    try:
        if kind in ("true", "false"):
            return bool(value) != (kind == "true")
        if kind in ("all true", "all false"):
            return not value.all() if kind == "all true" else value.any()
    except (AttributeError, TypeError, ValueError):  # it has no truth value, or is no array
        pass
    return True


def _span(node):
    return node.lineno, node.col_offset, node.end_lineno, node.end_col_offset


def _nodes(node, function):
    """Each node with the name of its function, but for those in types and messages."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        function = f"{function}.{node.name}".lstrip(".")
    yield function, node
    types = [getattr(node, field, None) for field in ("annotation", "returns")]
    if isinstance(node, ast.Call) and _called(node) == "isinstance":
        types += node.args[1:]
    if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
        types.append(node.value)
    for child in ast.iter_child_nodes(node):
        if child not in types and not isinstance(child, ast.JoinedStr):
            yield from _nodes(child, function)


def _changes(node):
    """Each expression to replace, the kind of change, and the new text."""
    for part, kind in _forced(node):
        if not isinstance(part, ast.Constant) and ast.unparse(part) != "TYPE_CHECKING":
            yield part, kind, FORCED[kind].format(ast.unparse(part))
    if isinstance(node, ast.Compare):
        for k, operator in enumerate(node.ops):
            if type(operator) in OPPOSITE:
                swapped = copy.deepcopy(node)
                swapped.ops[k] = OPPOSITE[type(operator)]()
                yield node, "swapped", ast.unparse(swapped)
    if isinstance(node, ast.Call) and (name := _called(node)) in OPPOSITE:
        swapped = copy.deepcopy(node)
        setattr(swapped.func, "id" if isinstance(node.func, ast.Name) else "attr", OPPOSITE[name])
        yield node, "swapped", ast.unparse(swapped)


def _forced(node):
    if isinstance(node, ast.If | ast.IfExp | ast.comprehension):
        tests = node.ifs if isinstance(node, ast.comprehension) else [node.test]
        return [(test, kind) for test in tests for kind in ("true", "false")]
    if isinstance(node, ast.While):  # forced true, it could only hang
        return [(node.test, "false")]
    if isinstance(node, ast.BoolOp):
        return [(value, OPERANDS[type(node.op)]) for value in node.values]
    if isinstance(node, ast.BinOp | ast.AugAssign) and type(node.op) in OPERANDS:
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.value]
        if not any(map(_is_no_mask, parts)):
            inner = [p for p in parts if type(getattr(p, "op", None)) is type(node.op)]
            return [(part, OPERANDS[type(node.op)]) for part in parts if part not in inner]
    return []


def _is_no_mask(node):
    literal = isinstance(node, ast.Set | ast.SetComp | ast.Dict | ast.DictComp | ast.Constant)
    return literal or (isinstance(node, ast.Call) and _called(node) in SET_MAKERS)


def _called(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)
