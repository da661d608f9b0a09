"""The tutorial's code against what it shows, and the manual's links."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
VARYING = re.compile(r"^ *\d+\.\d\d s |(?<=^cdt )\S+|(?<=refinement by ).*|\d+ of \d+ starts", re.M)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
DIGITS = 1e-4  # the default rel_gap, within which a bound may land anywhere


def words_and_numbers(log):
    """Without times, the version, the name of the local solver and the count of starts."""
    log = VARYING.sub("", log)
    return NUMBER.sub("#", log).splitlines(), [float(number) for number in NUMBER.findall(log)]


def test_the_tutorial_prints_what_it_shows(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    page, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    blocks = BLOCKS.findall(page)
    assert sum(bool(shown) for _, shown in blocks) == page.count("```text") > 0
    for code, shown in blocks:
        exec(code, names)
        words, numbers = words_and_numbers(capsys.readouterr().out)
        expected = words_and_numbers(shown)
        assert words == expected[0]
        assert numbers == pytest.approx(expected[1], rel=DIGITS)
    assert (tmp_path / "ellipse.png").exists()


def test_every_link_in_the_manual_leads_somewhere():
    for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in anchors, (page.name, path, anchor)
