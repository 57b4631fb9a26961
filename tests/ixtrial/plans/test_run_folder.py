"""The folder of a run: what it holds, what it never replaces, and `recheck` on it."""

import hashlib
import json
import shutil

import docx
import pandas as pd
import pytest

import ixtrial
from ixtrial.output import files
from ixtrial.output.document import Figure
from ixtrial.output.drawing import Drawing
from ixtrial.plans import attempt
from ixtrial.plans.folder import analysis_folder
from ixtrial.report import forest
from tests.command import ixtrial_command
from tests.trials import ROOT, trial

STORED = ROOT / "tests" / "stored" / "run-1"
DATA = ROOT / "examples" / "three-arms.csv"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "out")


@pytest.fixture(scope="module")
def stored_plan():
    return ixtrial.run(STORED / "plan.toml", DATA, backend="pure")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_new_checksums(folder):
    names = [line[66:] for line in (folder / "SHA256SUMS").read_text().splitlines()]
    lines = [f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}\n" for name in names]
    (folder / "SHA256SUMS").write_text("".join(lines))


def test_the_stored_folder_is_intact_and_its_plan_still_gives_its_results(stored_plan):
    result = ixtrial.recheck(STORED, DATA)
    assert (result.problems, result.verdict) == ([], "agree")
    saved = pd.read_csv(STORED / "tables" / "results.csv")
    assert list(stored_plan.tables["results"]["estimate"]) == pytest.approx(list(saved["estimate"]))


@pytest.mark.parametrize(
    ("name", "is_disguised", "problem"),
    [
        ("report.docx", False, "report.docx does not match"),
        ("run.json", False, "missing or damaged"),
        ("plan.toml", True, "not the plan that was run"),
        ("tables/results.csv", True, "different figures"),
        ("analyses/01-primary/verification/verify.R", True, "Primary: verify.R does not match"),
    ],
)
def test_recheck_finds_a_change(folder, monkeypatch, name, is_disguised, problem):
    monkeypatch.setattr("ixtrial.rechecking.verification_folder.r_problem", lambda: "it is not needed here")
    with (folder / name).open("ab") as file:
        file.write(b"#")
    if is_disguised:
        with_new_checksums(folder)
    assert problem in " ".join(ixtrial.recheck(folder).problems)


@pytest.mark.parametrize("name", ["report.docx", "tables/mine.csv", "notes.txt"])
def test_overwriting_never_loses_an_edit_or_an_addition(folder, stored_plan, name):
    (folder / name).write_text("mine")
    before = snapshot(folder)
    with pytest.raises(ixtrial.InputError, match=f"{name}, which replacing it would lose"):
        stored_plan.save(folder, overwrite=True)
    assert snapshot(folder) == before


def test_an_earlier_run_is_replaced_whole_or_not_at_all(folder, stored_plan, monkeypatch):
    before, create = snapshot(folder.parent), files._create

    def until_the_disk_is_full(path, *rest):
        if path.name == "SHA256SUMS":
            raise OSError(28, "No space left on device")
        create(path, *rest)

    with pytest.raises(ixtrial.InputError, match="--force"):
        stored_plan.save(folder)
    with monkeypatch.context() as patch:
        patch.setattr(files, "_create", until_the_disk_is_full)
        with pytest.raises(ixtrial.InputError, match="No space"):
            stored_plan.save(folder, overwrite=True)
    assert snapshot(folder.parent) == before
    stored_plan.save(folder, overwrite=True)
    assert not list(folder.rglob("verification"))
    assert ixtrial.recheck(folder, DATA).intact
    assert "is not the three-arms.csv" in ixtrial.recheck(folder, trial()).problems[0]


def test_names_make_safe_and_distinct_folders():
    names = ["../x", "..\\X", "CON", "結果", "a" * 300]
    expected = ["01-x", "02-x", "03-con", "04", f"05-{'a' * 40}"]
    assert [analysis_folder(*pair) for pair in enumerate(names, 1)] == [f"analyses/{name}" for name in expected]


def test_the_command_keeps_the_other_analyses_and_labels_stay_text(tmp_path):
    name, label = "=<script>\x01", "@<b>$x$\x02"
    data = trial().assign(same=1)
    data.assign(I=data["I"].map({1: label, 2: "B"})).to_csv(tmp_path / "data.csv", index=False)
    plan = f'[[analysis]]\nname = "Flat"\noutcome = "same"\n[[analysis]]\nname = {json.dumps(name)}\n'
    (tmp_path / "plan.toml").write_text(plan)
    done = ixtrial_command("run", "plan.toml", "data.csv", "--out", "out", "--backend", "pure", cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    assert "is constant" in done.stdout
    out = tmp_path / "out"
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page
    assert r"Analysis 2: =<script>\x01" in [part.text for part in docx.Document(out / "report.docx").paragraphs]
    assert list(pd.read_csv(out / "tables" / "results.csv")["analysis"]) == ["Flat", f"'{name}"]
    record = json.loads((out / "run.json").read_text())
    for key, file in (("plan", "plan.toml"), ("data", "data.csv")):
        assert record[key]["sha256"] == hashlib.sha256((tmp_path / file).read_bytes()).hexdigest()
    assert ixtrial.recheck(out).intact


def test_the_command_writes_a_plan_and_refuses_a_misspelt_one(tmp_path):
    done = ixtrial_command("analyse", DATA, "--backend", "pure", "--write-plan", "plan.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    plan = tmp_path / "plan.toml"
    plan.write_text(plan.read_text().replace('"score"', '"scores"'))
    done = ixtrial_command("run", "plan.toml", DATA, "--out", "out", cwd=tmp_path)
    assert done.returncode == 2
    assert "Did you mean 'score'?" in done.stderr
    assert not (tmp_path / "out").exists()


def broken(*_):
    raise OverflowError("too tall")


@pytest.mark.parametrize("plots", [broken, lambda *_: [Figure(Drawing(broken), "A forest")]])
@pytest.mark.slow
def test_a_fault_in_one_analysiss_plots_loses_only_those(tmp_path, monkeypatch, plots):
    monkeypatch.setattr(
        forest, "against_the_margin", lambda summary: plots() if summary.prepared.settings.margin else []
    )
    plan = '[[analysis]]\nname = "Sound"\n[[analysis]]\nname = "Margin"\ncontrol = "CBT"\nmargin = 2\n'
    (tmp_path / "plan.toml").write_text(plan)
    done = ixtrial_command("run", tmp_path / "plan.toml", DATA, "--backend", "pure", "--out", tmp_path / "out")
    fault = "The methods and plots of Margin could not be made. A fault in ixtrial: OverflowError: too tall."
    assert (done.returncode, fault in done.stderr) == (3, True)
    sound, faulty = (tmp_path / "out" / "report.html").read_text().rsplit("Analysis 2: Margin", 1)
    assert ("<figure" in sound, "<figure" in faulty) == (True, False)
    assert fault in faulty
    assert "One-sided p" in faulty
    assert ixtrial.recheck(tmp_path / "out").intact


def test_a_verification_that_breaks_keeps_its_analysis_and_is_no_agreement(monkeypatch):
    monkeypatch.setattr("ixtrial.plans.run.r_problem", lambda: None)
    monkeypatch.setattr(attempt, "evidence_of", lambda *_, **__: 1 / 0)
    result = ixtrial.run(STORED / "plan.toml", DATA, verify=True)
    assert (list(result.analyses), result.verdict) == (["Primary"], "inconclusive")
    assert "ZeroDivisionError" in repr(result)
    assert attempt.overall_verdict(["agree", "not checked", "disagree"]) == "disagree"
