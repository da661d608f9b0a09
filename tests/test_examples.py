"""Every example, at a small size."""

import ast
from pathlib import Path

import double_well
import facility_layout
import max_cut
import molecule
import optimal_power_flow
import paper
import phase_retrieval
import pooling
import positioning
import power_state
import pytest
import range_aided
import sensors
from comparison import objective
from models import WELL_X

import pyomo_cdt


def test_the_examples_use_only_the_public_surface():
    public, used = {"pyomo_cdt", *(f"pyomo_cdt.{name}" for name in pyomo_cdt.__all__)}, set()
    for path in Path(sensors.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.add(f"{node.value.id}.{node.attr}")
    ours = {name for name in used if name.split(".")[0] == "pyomo_cdt"}
    assert ours and ours <= public


def test_double_well(capsys):
    pytest.importorskip("cyipopt")
    result = double_well.main()
    assert (result.local.x.value, result.ours.x.value) == pytest.approx((-1.968, WELL_X), abs=1e-3)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["Ipopt", "cdt"]


def test_paper():
    *exact, twenty, drawn = paper.main(systems=[(20, 25)], drawn=15)
    assert all(result.verdict == "optimal" and objective(result.ours) < 1e-18 for result in exact)
    assert objective(twenty.ours) < 2e-7 and objective(drawn.ours) < 2e-7


def test_sensors(tmp_path):
    result, truth = sensors.main(tmp_path / "picture.png", count=40, reach=0.45)
    assert sensors.rmsd(result.ours, truth) < 2e-3
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("run", "error", "most"),
    [
        (lambda: molecule.main(25), molecule.shape_error, 1e-6),
        (lambda: phase_retrieval.main(12, 32), phase_retrieval.signal_error, 1e-8),
        (lambda: power_state.main(12), power_state.voltage_error, 1e-2),
    ],
    ids=["molecule", "phase retrieval", "power state"],
)
def test_the_truth_is_recovered(run, error, most):
    result, truth = run()
    assert error(result.ours, truth) < most


def test_range_aided(tmp_path):
    result, run = range_aided.main(tmp_path / "picture.png", count=150)
    assert range_aided.path_error(result.ours, run) < 1
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_positioning(tmp_path):
    plain, robust, survey = positioning.main(tmp_path / "picture.png")
    assert positioning.error(robust) < 0.5 and positioning.error(plain) > 5
    assert robust.offset.value == pytest.approx(positioning.OFFSET, abs=0.5)
    assert (positioning.rejected(robust) == survey.is_echo).all()
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_optimal_power_flow():
    result = optimal_power_flow.main(12)
    assert result.verdict == "optimal"
    assert objective(result.ours) <= objective(result.local) * (1 + 1e-6)


def test_pooling():
    result = pooling.main(4, 2, 3, 2)
    assert result.verdict == "optimal" and objective(result.ours) >= objective(result.local) - 1e-6


def test_facility_layout():
    result = facility_layout.main(3)
    m = result.ours
    assert result.verdict == "optimal" and objective(m) <= objective(result.local) + 1e-9
    assert m.x[1].value >= m.x[2].value + 10 - 1e-6 and m.y[0].value == pytest.approx(m.y[1].value)


def test_max_cut():
    result, edges = max_cut.main(10)
    best = max(sum((s >> i ^ s >> j) & 1 for i, j in edges) for s in range(2**10))
    assert (result.verdict, objective(result.ours)) == ("optimal", best)
