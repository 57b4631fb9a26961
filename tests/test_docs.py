"""Run what the manual shows.

Blocks marked sh or python are run, in order. A block marked text must be part of the latest output, with ... for
what is left out. Blocks marked console are not checked: they install, need a cluster, or show output that varies.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from tests.trials import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_R = re.compile(r"ixtrial[ .](verify|doctor)|--verify|verify=True|--backend r|import bridge")


def blocks(page):
    return re.findall(r"^```(sh|python|text)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def plainly(text):
    """Whatever the width at which it was wrapped."""
    return " ".join(re.sub("-{3,}", "---", text).split())


def runnable():
    for page in (page for page in PAGES if any(language != "text" for language, _ in blocks(page))):
        needs_r = any(NEEDS_R.search(code) for _, code in blocks(page))
        yield pytest.param(page, id=page.name, marks=[pytest.mark.live_r] * needs_r)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bash"), reason="the manual's commands are for bash")
@pytest.mark.parametrize("page", list(runnable()))
def test_every_command_and_snippet_runs(tmp_path, page):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for language, code in blocks(page):
        if language == "text":
            shown = [plainly(part) for part in re.split(r"\n\n|^\.\.\.$", code, flags=re.MULTILINE)]
            assert [part for part in shown if part not in printed] == []
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert run.returncode == 0, f"{code}\n{run.stdout[-2000:]}\n{run.stderr}"
        printed = plainly(run.stdout + run.stderr)
        assert "Warning" not in run.stderr
        assert "DISAGREE" not in run.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_api_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.name.startswith("api"))
    public = {f"{package.__name__}.{name}" for package in (ixtrial, pure, bridge) for name in package.__all__}
    assert set(re.findall(r"^::: (.*)", pages, re.MULTILINE)) == public - {"ixtrial.analyze", "ixtrial.randomize"}


def test_the_example_data_can_be_remade(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples" / "make_data.py", tmp_path], check=True)
    remade = {path.name: pd.read_csv(path) for path in tmp_path.iterdir()}
    assert set(remade) == {path.name for path in (ROOT / "examples").glob("*.csv")}
    for name, table in remade.items():
        pd.testing.assert_frame_equal(table, pd.read_csv(ROOT / "examples" / name))
