import hashlib
import json
import shutil
from pathlib import Path

import pytest

import ixtrial
from ixtrial.output import files
from tests.command import ixtrial_command
from tests.trials import trial

STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture(scope="module")
def check():
    return ixtrial.verify(trial("a", dropout=0.1), against="statsmodels")


@pytest.fixture
def folder(check, tmp_path):
    return check.save(tmp_path / "evidence")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def with_new_checksums(folder):
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in contents(folder).items()]
    (folder / "SHA256SUMS").write_text("".join(lines))


def test_the_report_holds_what_an_auditor_asks_for(folder):
    record = json.loads((folder / "verification.json").read_text(), parse_constant=pytest.fail)
    page = (folder / "report.html").read_text()
    assert record["format_version"] == 5
    assert page.index("AGREE") < page.index("SHA-256")
    for wanted in (record["input"]["sha256"], record["model"]["lmer"], record["versions"]["numpy"], "Approved by"):
        assert wanted in page
    assert "not a regulatory certification" in page
    assert "http" not in page.replace("http-equiv", "")


@pytest.mark.parametrize("name", ["report.html", "verification.json", "comparison.csv", "data.csv", "verify.R"])
def test_any_changed_or_missing_file_is_detected(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes() + b" ")
    assert f"{name} does not match its checksum." in ixtrial.recheck(folder).problems
    (folder / name).unlink()
    assert f"{name} is missing." in ixtrial.recheck(folder).problems


def test_changed_data_are_detected_even_with_new_checksums(folder):
    header, first, *rest = (folder / "data.csv").read_bytes().splitlines(keepends=True)
    changed = b"".join([header, b"5" + first, *rest])
    record = json.loads((folder / "verification.json").read_text())
    (folder / "data.csv").write_bytes(changed)
    (folder / "verification.json").write_text(json.dumps(record | {"data_sha256": hashlib.sha256(changed).hexdigest()}))
    with_new_checksums(folder)
    (problem,) = ixtrial.recheck(folder).problems
    assert "cannot be reproduced" in problem


def test_a_changed_verdict_is_detected_even_with_new_checksums(folder):
    record = json.loads((folder / "verification.json").read_text())
    (folder / "verification.json").write_text(json.dumps(record | {"verdict": "disagree"}))
    with_new_checksums(folder)
    run = ixtrial_command("recheck", folder)
    assert run.returncode == 1
    assert "does not follow" in run.stdout


def test_another_input_is_detected(folder):
    assert ixtrial.recheck(folder, trial("a", dropout=0.1)).intact
    assert not ixtrial.recheck(folder, trial("a")).intact


def test_evidence_is_replaced_only_when_asked_and_other_files_never(check, folder):
    before = contents(folder)
    with pytest.raises(ixtrial.InputError, match="not empty"):
        check.save(folder)
    check.save(folder, overwrite=True)
    (folder / "mine.txt").write_text("keep")
    with pytest.raises(ixtrial.InputError, match=r"mine\.txt"):
        check.save(folder, overwrite=True)
    assert contents(folder) == before | {"mine.txt": b"keep"}


def test_a_failure_part_way_leaves_nothing_behind(check, folder, monkeypatch):
    before, create = contents(folder), files._create

    def disk_fills(path, *content):
        if path.name == "data.csv":
            raise OSError(28, "No space left on device")
        create(path, *content)

    monkeypatch.setattr(files, "_create", disk_fills)
    for target in (folder, folder.with_name("new")):
        with pytest.raises(ixtrial.InputError, match="No space"):
            check.save(target, overwrite=True)
    assert list(folder.parent.iterdir()) == [folder]
    assert contents(folder) == before


@pytest.mark.parametrize("version", [1, 2, 3, "3-visits", 4, 5])
def test_a_folder_of_each_format_still_rechecks(tmp_path, version):
    result = ixtrial.recheck(shutil.copytree(STORED / f"verification-{version}", tmp_path / "copy"))
    assert (result.problems, result.verdict) == ([], "agree")
