import os
import signal
import subprocess
import time

import pytest
from test_command import (  # noqa: F401
    COMMAND,
    QUICK,
    _in_a_folder_with_a_kernel,
    contents,
    fill,
    statuses,
)

from torchdeblur.cli import main
from torchdeblur.command.processes import spread

NAMES = [f"{n}.png" for n in range(7)]


def test_two_jobs_do_what_one_does(tmp_path, capfd):
    fill("in", NAMES)
    (tmp_path / "in/bad.png").write_text("no picture")
    assert main(["in/0.png", "-o", "one", *QUICK]) == main(["in/0.png", "-o", "two", *QUICK]) == 0
    said = []
    for folder, jobs in ("one", "1"), ("two", "2"):
        capfd.readouterr()
        assert main(["in", "-o", folder, *QUICK, "--jobs", jobs, "--report", f"{folder}.html"]) == 1
        said.append(sorted(capfd.readouterr().err.splitlines()))
        assert (tmp_path / f"{folder}.html").read_text().count("<article") == 8
    assert said[0] == said[1]
    assert contents(tmp_path / "two") == contents(tmp_path / "one")
    logged = statuses(tmp_path / "two/torchdeblur.jsonl")
    assert sorted(logged[1:]) == ["done"] * 6 + ["failed", "skipped"]


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("killed", [False, True])
def test_no_job_outlives_an_interrupted_or_killed_run(tmp_path, killed):
    fill("in", NAMES)
    (tmp_path / "in/!.png").write_text("no picture")
    endless = [*QUICK, "--option", "iterations=1000000000", "--jobs", "2"]
    with subprocess.Popen(
        [*COMMAND, "in", "-o", "out", *endless],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert "!.png" in process.stderr.readline()
            process.kill() if killed else os.killpg(process.pid, signal.SIGINT)
            # The pipe closes only when every process that holds it has ended.
            said = process.communicate(timeout=60)[1]
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    expected = (-signal.SIGKILL, 0) if killed else (130, 1)
    # After a kill, Python itself tells of the locks that it frees.
    assert (process.returncode, said.count("torchdeblur:")) == expected
    assert "Traceback" not in said
    assert contents(tmp_path / "out") == {}


def obedient(*_):
    def do(task):
        if task == "die":
            os._exit(1)
        if task == "full":
            raise OSError("no space")
        time.sleep(600 * (task == "sleep"))

    return do


@pytest.mark.parametrize(("task", "words"), [("die", "a process died"), ("full", "no space")])
def test_a_job_that_cannot_go_on_ends_the_others(task, words):
    with pytest.raises(OSError, match=words):
        spread(obedient, ["sleep", "pass", task], 2, None)
