"""A writer that is stopped leaves no hidden copy of what it was writing."""

import os
import signal
import subprocess
import sys

import pytest

from ixtrial.output import files

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no signal that a process can put off")

WRITERS = {
    "file": "files.write_file('out', 'new', overwrite=True)",
    "folder": "files.write_tree('out', {'a/b/one': 'new', 'two': 'new'}, lambda: None)",
}
STOPPED = """
import os
from ixtrial.output import files
os.fsync = lambda _: os.kill(os.getpid(), {signal})
{writer}
"""


def names_in(folder):
    return sorted(entry.name for entry in folder.iterdir())


def stopped(folder, writer, by):
    script = STOPPED.format(signal=int(by), writer=WRITERS[writer])
    assert subprocess.run([sys.executable, "-c", script], cwd=folder, check=False).returncode == -by


@pytest.mark.parametrize("writer", WRITERS)
def test_a_request_to_end_waits_for_the_writing(tmp_path, writer):
    stopped(tmp_path, writer, signal.SIGTERM)
    assert names_in(tmp_path) == ["out"]


@pytest.mark.parametrize("writer", WRITERS)
def test_what_a_killed_writer_left_is_removed_but_not_a_running_ones_draft(tmp_path, writer):
    stopped(tmp_path, writer, signal.SIGKILL)
    assert [name.endswith(".part") for name in names_in(tmp_path)] == [True]
    others = [f".out.{os.getpid()}-0123abcd.part", ".out.mine.part"]
    for name in others:
        (tmp_path / name).touch()
    files.write_file(tmp_path / "out", "new")
    assert names_in(tmp_path) == [*others, "out"]
