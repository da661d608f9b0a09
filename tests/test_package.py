"""The layout of the package, and its manual against its code."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
from models import WELL_X
from mutants import MUTANTS
from mutations import VERDICT_CODE

import pyomo_cdt
from pyomo_cdt.plugin.options import OPTIONS, Config

ROOT, PACKAGE = Path(__file__).parents[1], Path(pyomo_cdt.__file__).parent
# Each may import only those before it.
LAYERS = [
    "version",
    "errors",
    "runtime",
    "numerics",
    "graph",
    "canonical",
    "structures",
    "reading",
    "extraction",
    "reductions",
    "certify",
    "inference",
    "methods",
    "relaxations",
    "tree",
    "families",
    "solve",
    "plugin",
    "__init__",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_data_flows_one_way_and_only_two_packages_know_pyomo():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert top != "pyomo" or layer in ("plugin", "reading"), path
            if top == "pyomo_cdt":
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path
                assert rest[0] != "reading" or layer in ("plugin", "reading"), path
                if rest[0] in ("extraction", "reductions"):
                    assert layer in ("plugin", "certify", "extraction", "reductions"), path


def package_imports():
    """Each module's path in the package, with each of the package's own names that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for top, *rest in imports(path):
            if top == "pyomo_cdt":
                yield path.relative_to(PACKAGE).parts, rest


def test_the_checker_stands_alone_and_only_it_certifies():
    for path, name in package_imports():
        if path[0] == "certify":
            assert name[0] not in ("runtime", "reading"), path
        else:
            assert name[-1] not in ("certified", "narrowed", "SEAL"), path


def listed(row):
    """The paths in some rows of the manual's table of what a verdict rests on."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    section = page.split("## What a verdict rests on")[1].split("\n## ")[0]
    return re.findall(r"`(\w+/(?:\w+\.py)?|\w+\.py)`", "".join(re.findall(row, section, re.M)))


def test_a_verdict_rests_on_no_more_than_the_manual_lists():
    trusted, proposing = listed(r"^\| .*"), listed(r"^- They call (?:.+\n)+?(?=- )")
    assert sorted(trusted) == sorted(VERDICT_CODE.split())
    assert all((PACKAGE / entry).exists() for entry in trusted + proposing)
    for path, name in package_imports():
        if "/".join(path).startswith(tuple(trusted)):
            module = name if (PACKAGE / "/".join(name)).with_suffix(".py").exists() else name[:-1]
            assert ("/".join(module) + ".py").startswith((*trusted, *proposing)), (path, name)


def test_only_the_list_knows_a_family():
    folders = {path.parent.name for path in PACKAGE.glob("families/*/family.py")}
    for path, name in package_imports():
        if name[0] == "families" and name[1] in folders:
            assert path[:2] in (("families", name[1]), ("families", "listed.py")), path
        if name[:2] == ["structures", "distances"]:  # which the checker finds for itself
            assert path[0] in ("certify", "structures") or path[1] == "networks", path


def test_every_mutation_still_fits_the_code():
    for mutant in MUTANTS:
        ast.parse(mutant.applied((PACKAGE / mutant.path).read_text(encoding="utf-8")))
        assert (ROOT / f"tests/test_{mutant.tests.split()[0]}.py").exists()


def test_importing_loads_no_numerical_library():
    code = "import sys, pyomo.environ; old = {*sys.modules}; import pyomo_cdt\n"
    code += "print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pyomo_cdt" in loaded and not {"numpy", "scipy", "cvxpy", "cyipopt"} & {*loaded}


def test_the_options_page_lists_the_declared_options_and_their_defaults():
    page = (ROOT / "docs/options.md").read_text(encoding="utf-8")
    documented, config = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", page, re.M)), Config()
    assert set(OPTIONS) <= set(documented) == set(config) - {"solver_options"}
    for name, default in documented.items():
        assert (config[name] or None) == (ast.literal_eval(default) or None), name


def test_the_public_names_are_documented():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert [name for name in pyomo_cdt.__all__ if f"`{name}" not in page] == []


def test_the_readme_example():
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)
    exec(code[1], names := {})
    assert names["m"].x.value == pytest.approx(WELL_X)
