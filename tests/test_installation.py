"""Each way of installing works from another folder, R scripts included."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import bridge
from tests.trials import ROOT, trial


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_of_the_project(folder):
    for package in ("ixtrial", "pure", "bridge", "r_scripts"):
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git", "editable"])
def test_installed_command_analyses_from_another_folder(tmp_path, way):
    project = copy_of_the_project(tmp_path / "project")
    if way == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, project)
        target = list(tmp_path.glob("*.whl"))
    elif way == "git":
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], [*identity, "commit", "--message", "test"]):
            run("git", *arguments, cwd=project)
        target = [f"git+{project.as_uri()}"]
    else:
        target = ["--editable", project]

    # The new environment borrows this one's dependencies, but not its editable install.
    home = tmp_path / "environment"
    venv.create(home)
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    packages = Path(run(programs / "python", "-c", "import sysconfig as s; print(s.get_path('purelib'))").strip())
    (packages / "zz_borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(programs / "python", "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", *target)

    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    trial("a").to_csv(elsewhere / "trial.csv", index=False)
    origin = run(programs / "python", "-c", "import r_scripts; print(r_scripts.__file__)", cwd=elsewhere)
    assert Path(origin.strip()).is_relative_to(project if way == "editable" else home)
    result = json.loads(run(programs / "ixtrial", "analyse", "trial.csv", "--format", "json", cwd=elsewhere))
    assert result["backend"] == ("r" if bridge.health().ok else "pure")
    assert result["tests"][0]["den_df"] == pytest.approx(7)


def test_help_does_not_import_the_numerical_stack():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ixtrial", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "matplotlib", "rpy2"}
