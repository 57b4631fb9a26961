"""Run the checks on a machine that has only Python. Arguments that are not listed here go to pytest."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv-check"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

# R and its packages; three that the tests call as witnesses; and what rpy2 needs to compile against R.
DEBIAN_PACKAGES = [
    *("r-base-core", "r-cran-lmertest", "r-cran-pbkrtest"),
    *("r-cran-glmmtmb", "r-cran-emmeans", "r-cran-digest"),
    *("r-base-dev", "libtirpc-dev", "libzstd-dev"),
]


def succeeds(*command: object, quietly: bool = False) -> bool:
    try:
        return not subprocess.run(list(map(str, command)), cwd=ROOT, capture_output=quietly, check=False).returncode
    except OSError:
        return False


def install_r() -> None:
    if not shutil.which("apt-get") or succeeds("dpkg", "--status", *DEBIAN_PACKAGES, quietly=True):
        return
    print(f"Installing R for the live tests, with apt-get: {' '.join(DEBIAN_PACKAGES)}", flush=True)
    sudo = [] if os.geteuid() == 0 else ["sudo"] if sys.stdin.isatty() else ["sudo", "--non-interactive"]
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "--yes", "--quiet"]
    succeeds(*apt, "update")
    succeeds(*apt, "install", "--no-install-recommends", *DEBIAN_PACKAGES)


def rpy2_extra() -> str | None:
    if not shutil.which("R"):
        return None
    banner = subprocess.run(["R", "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"version (\d+)\.(\d+)", banner.stdout + banner.stderr)
    return "r-legacy" if found and tuple(map(int, found.groups())) < (4, 5) else "r"


def install(extra: str) -> bool:
    pip = [PROGRAMS / "python", "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt"]
    return succeeds(*pip, "--editable", f".[{extra}]")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--all", action="store_true", help="also run the slow tests, and every test of live R")
    parser.add_argument("--require-r", action="store_true", help="fail if a live R test cannot run")
    options, for_pytest = parser.parse_known_args()
    if options.all:
        for_pytest.append("--all")

    install_r()
    if not succeeds(PROGRAMS / "python", "-m", "pip", "--version", quietly=True):
        venv.create(ENVIRONMENT, with_pip=True, clear=True)
    print(f"Installing the project and its test tools into {ENVIRONMENT.name}", flush=True)
    if not install("dev"):
        return 1
    if extra := rpy2_extra():
        install(extra)
    # Many tests start a new Python, which may have been told to keep no bytecode of its own.
    succeeds(PROGRAMS / "python", "-m", "compileall", "-q", "ixtrial", "pure", "bridge", "r_scripts")
    has_r = succeeds(PROGRAMS / "python", "-c", "import bridge; raise SystemExit(not bridge.health().ok)")
    if options.require_r:
        os.environ["IXTRIAL_REQUIRE_R"] = "1"

    checks: list[list] = [
        ["ruff", "check", "."],
        ["ruff", "format", "--check", "."],
        ["mypy"],
        ["lint-imports"],
        ["mkdocs", "build", "--strict", "--site-dir", ENVIRONMENT / "site"],
        ["pytest", "--quiet", "--numprocesses", "auto", "--dist", "worksteal", *for_pytest],
    ]
    failed = [" ".join(check[:2]) for check in checks if not succeeds(PROGRAMS / check[0], *check[1:])]
    if not has_r:
        rule = "!" * 80
        print(f"{rule}\nTHE LIVE R TESTS WERE SKIPPED: R does not work here. `ixtrial doctor` says why.")
        print(f"pure was checked only against R's recorded output.\n{rule}")
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return int(bool(failed) or (options.require_r and not has_r))


if __name__ == "__main__":
    sys.exit(main())
