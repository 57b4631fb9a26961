"""Find R and rpy2 without loading either, and say how to mend what is missing."""

import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import r_scripts
from bridge.errors import SetupError
from bridge.runtime import launching

_PROBE_SECONDS = 30
MAC_HOME = "/Library/Frameworks/R.framework/Resources"


@dataclass(frozen=True)
class Installation:
    version: str
    home: str
    loader: str
    """The search path for shared libraries that R's front end sets."""
    libraries: str
    has_lmertest: bool


def install_r() -> str:
    """Returns this system's command to install R."""
    if sys.platform == "darwin":
        return "brew install r"
    if sys.platform == "win32":
        return "winget install RProject.R"
    return "sudo apt-get install r-base-core r-base-dev r-cran-lmertest r-cran-pbkrtest libtirpc-dev"


def install_packages(*packages: str) -> str:
    """Returns the command that installs these R packages."""
    names = ", ".join(f"'{package}'" for package in packages)
    return f"Rscript -e \"install.packages(c({names}), repos = 'https://cloud.r-project.org')\""


def _before(version: str, major: int, minor: int) -> bool:
    return tuple(int(part) for part in re.findall(r"\d+", version)[:2]) < (major, minor)


def install_rpy2(r: Installation, *options: str) -> str:
    """Returns the pip command for the rpy2 that suits this R."""
    if _before(r.version, 4, 5):
        requirement = '"rpy2>=3.5.17,<3.6"'
    elif sys.platform == "win32":
        # Up to 3.6.1 it needs sh and make to find R. Until 3.6.5 its fallback may give R.dll itself for its folder.
        requirement = '"rpy2>=3.6.5"'
    else:
        requirement = '"rpy2>=3.6"'
    return " ".join(["python -m pip install", *options, requirement])


def rpy2_version() -> str | None:
    """Returns the installed version of rpy2, or None."""
    try:
        return importlib.metadata.version("rpy2") if importlib.util.find_spec("rpy2") else None
    except (ImportError, ValueError):
        return None


def rpy2_failure(r: Installation, reason: str) -> SetupError:
    """Returns the error, with its remedy, for an rpy2 that could not start this R."""
    version = rpy2_version() or "unknown"
    if _before(r.version, 4, 5) and not _before(version, 3, 6):
        return SetupError(f"rpy2 {version} is too new for R {r.version} ({reason})", install_rpy2(r))
    return SetupError(
        f"rpy2 {version} cannot start R {r.version} ({reason})",
        install_rpy2(r, "--force-reinstall", "--no-cache-dir"),
    )


def require_packages(r: Installation) -> None:
    """Returns nothing, and raises SetupError if rpy2 or lmerTest is missing."""
    if rpy2_version() is None:
        raise SetupError("rpy2 is not installed", install_rpy2(r))
    if not r.has_lmertest:
        raise SetupError("the R package lmerTest is not installed", install_packages("lmerTest", "pbkrtest"))


def unset(variable: str) -> str:
    """Returns this system's command to clear an environment variable."""
    if sys.platform == "win32":
        return f"set {variable}= (in PowerShell: Remove-Item Env:{variable})"
    return f"unset {variable}"


def _rscript_in(home: str) -> str | None:
    return shutil.which("Rscript", path=os.pathsep.join(_program_folders(home)))


def _program_folders(home: str) -> list[str]:
    return [str(Path(home, "bin")), str(Path(home, "bin", "x64"))]


def _installed_homes() -> list[str]:
    """Where R's own installers put it. Windows' does not add it to PATH, and nor does a Mac's for every program."""
    homes = [MAC_HOME] if sys.platform == "darwin" else []
    if sys.platform == "win32":
        import winreg

        for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
            for name in (r"Software\R-core\R", r"Software\R-core\R64"):
                with suppress(OSError), winreg.OpenKey(hive, name) as key:
                    homes.append(winreg.QueryValueEx(key, "InstallPath")[0])
    return homes


def find_r() -> Installation:
    """Returns the R in R_HOME, or else the one on PATH, or else the one that R's installer recorded."""
    home = os.environ.get("R_HOME")
    rscript = _rscript_in(home) if home else shutil.which("Rscript")
    if rscript is None and home:
        raise SetupError(f"R was not found in R_HOME, which is {home}", unset("R_HOME"))
    rscript = rscript or next(filter(None, map(_rscript_in, _installed_homes())), None)
    if rscript is None:
        raise SetupError("R was not found on PATH", install_r())
    r = _probe(rscript, "--no-init-file") or _probe(rscript, "--vanilla")
    if r is None:
        raise SetupError(f"R does not start: {rscript} failed", install_r())
    if r.has_lmertest:
        return r
    # A .Rprofile may add a library, as renv's does. It is code, so it runs only when nothing else will do.
    return _probe(rscript) or r


def _probe(rscript: str, *options: str) -> Installation | None:
    try:
        # The script arrives on standard input, because R cannot open a path that its locale has no letters for.
        script = r_scripts.path("runtime/locate").read_bytes()
        output = launching.output_of([rscript, *options, "--default-packages=base", "-"], script, _PROBE_SECONDS)
        facts = dict(re.findall(r"^ixtrial:(\w+)=(.*?)\r?$", os.fsdecode(output), re.MULTILINE))
        return Installation(
            facts["version"], facts["home"], facts["loader"], facts["libraries"], bool(facts["lmerTest"])
        )
    except (OSError, subprocess.TimeoutExpired, KeyError):
        return None


def worker_environment(r: Installation, folder: str) -> dict[str, str]:
    """Returns the user's environment, with their R libraries but none of their R settings or locale."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("R_", "_R_", "LC_"))}
    if "PYTHONPATH" in environment:
        entries = environment["PYTHONPATH"].split(os.pathsep)
        # The working directory may hold modules of the user's that shadow the standard library's.
        paths = [Path(entry).resolve() for entry in entries if entry not in ("", ".")]
        environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    if r.loader:
        environment["LD_LIBRARY_PATH"] = r.loader
    if sys.platform == "win32":
        # Windows' R has no C.UTF-8, and would fall back to C. Its libraries are found only through PATH.
        environment.pop("LANG", None)
        environment["PATH"] = os.pathsep.join([*reversed(_program_folders(r.home)), environment.get("PATH", "")])
    else:
        environment |= dict.fromkeys(("LANG", "LC_ALL"), "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8")
    return environment | {
        "R_HOME": r.home,
        "R_LIBS": r.libraries,
        # rpy2 runs Rscript while it starts, without --vanilla.
        "R_PROFILE_USER": os.devnull,
        "R_ENVIRON_USER": os.devnull,
        # Loading methods would double the time of each such run. prepare_session attaches it in the worker.
        "R_DEFAULT_PACKAGES": "datasets,utils,grDevices,graphics,stats",
        "LANGUAGE": "en",
        # Every fit makes closures that are soon thrown away, so compiling them costs more than it saves.
        "R_ENABLE_JIT": "0",
        # Matrix's classes fill R's usual heap, which each collection would then walk for little gain.
        "R_NSIZE": "6M",
        "R_VSIZE": "128M",
        "PYTHONUTF8": "1",
        # rpy2's warnings as it starts would crowd R's last words out of a crash report.
        "PYTHONWARNINGS": "ignore",
        "TMPDIR": folder,
    }
