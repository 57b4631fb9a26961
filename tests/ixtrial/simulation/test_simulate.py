import io
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial import Design
from ixtrial.simulation import paper
from ixtrial.simulation.study import Study
from tests.command import ixtrial_command

A, B, C = paper.EXAMPLES.values()
SMALL = {"a": (Design(3, 6, 3), *A[1:]), "b": (Design(2, 5, 2, 4), *B[1:]), "c": (Design(2, 3, 2, 3, 4), *C[1:])}


@pytest.mark.slow
def test_example_a_matches_table_3_but_for_four_cells():
    run = ixtrial_command("simulate", "--paper", "a", "--runs", 10_000, "--seed", 1, "--format", "csv")
    summary = pd.read_csv(io.StringIO(run.stdout)).set_index(["method", "delta3", "delta2"])
    assert list(summary.index) == list(paper.TABLE_3)
    assert not summary["failed"].any()
    differing = set()
    for key, printed in paper.TABLE_3.items():
        for (name, places), value in zip(paper.COLUMNS.items(), printed, strict=True):
            # Both studies have Monte Carlo error, and 3.5 of its SDs allow for there being 98 cells.
            allowed = 3.5 * np.sqrt(2) * summary.loc[key, f"{name}_mcse"] + 0.5 * 10.0**-places
            if abs(summary.loc[key, name] - value) > allowed:
                differing.add((key, name))
    assert differing == paper.NOT_REPLICATED


def test_as_text_each_figure_stands_beside_the_printed_one():
    lines = str(ixtrial.simulate(paper="a", method=1, runs=50, seed=1)).splitlines()
    printed = lines[lines.index(next(line for line in lines if line.startswith("D11, 0.2, 0 "))) + 1]
    assert printed.split() == ["printed", "0.315", "0.194", "*1.10", "1.00", "0.05", "0.66", "*0.09"]
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("method", range(1, 6))
def test_each_method_allocates_by_its_rule(method):
    trial = ixtrial.simulate_trial(*C, method=method, seed=1)
    assert set(trial.groupby(["centre", "batch", "intervention"]).size()) == {16}
    assert set(trial.groupby(["centre", "batch", "therapist"]).size()) == {4}
    assert (set(trial.groupby(["batch", "therapist", "intervention"]).size()) == {2}) == (method >= 3)
    original = np.tile(np.repeat(np.arange(8), 4), 30)
    assert ((trial["therapist"] - 1) % 8 == original).all() == (method <= 3)


@pytest.mark.parametrize("name", "abc")
@pytest.mark.parametrize("options", [{"method": 4}, {"method": 1, "delta3": 0.2}, {"method": 5, "dropout": 0.2}])
def test_a_run_is_what_analyse_makes_of_the_same_trial(name, options):
    runs = ixtrial.simulate(
        *SMALL[name], runs=25, seed="s", analyses=["reml", "kenward-roger"], keep_runs=True, **options
    ).runs
    trial = ixtrial.simulate_trial(*SMALL[name], seed="s", run=23, **options)
    for analysis, ddf in (("reml", "satterthwaite"), ("kenward-roger", "kenward-roger")):
        result = ixtrial.analyse(trial, backend="pure", ddf=ddf)
        row = runs.set_index(["analysis", "run"]).loc[analysis, 23]
        expected = [*result.pairwise.loc[0, ["estimate", "std_error", "df"]], result.fixed_tests.loc[0, "p_value"]]
        assert [2 * row["estimate"], 2 * row["std_error"], row["df"], row["p_value"]] == pytest.approx(
            expected, rel=1e-3
        )


def test_the_type_1_error_is_that_of_the_same_trials_with_no_difference():
    def runs(difference):
        analyses = ["reml", "kenward-roger", "anova", "t-test"]
        return ixtrial.simulate(
            SMALL["a"][0], difference, A[2], runs=40, seed=1, analyses=analyses, keep_runs=True
        ).runs

    assert list(runs(0.7)["null_p_value"]) == pytest.approx(list(runs(0)["p_value"]), rel=1e-6)


def test_the_t_test_and_the_summary_against_their_definitions():
    from scipy import stats

    study = ixtrial.simulate(*A, method=2, runs=300, seed=1, analyses=["t-test", "reml"], dropout=0.1, keep_runs=True)
    arms = ixtrial.simulate_trial(*A, method=2, seed=1, dropout=0.1).dropna().groupby("intervention")["outcome"]
    assert study.runs.loc[0, "p_value"] == pytest.approx(stats.ttest_ind(*(y for _, y in arms)).pvalue)
    runs, row = study.runs.query("analysis == 'reml'"), study.summary.iloc[1]
    margin = stats.t.ppf(0.975, runs["df"]) * runs["std_error"]
    expected = {
        "bias": runs["estimate"].mean() - 0.315,
        "empirical_se": runs["estimate"].std(),
        "std_error_mcse": runs["std_error"].sem(),
        "coverage": (abs(runs["estimate"] - 0.315) < margin).mean(),
        "type2": (runs["p_value"] >= 0.05).mean(),
        "boundary": (runs[["var_T", "var_I:T"]] == 0).any(axis=1).mean(),
        "paper_var_therapist": np.sqrt(runs["var_T"]).mean() ** 2,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert row["df_median"] == pytest.approx(runs["df"].median(), abs=0.06)


@pytest.mark.live_r
@pytest.mark.parametrize(
    ("name", "method", "analyses"),
    [("a", 1, ["reml", "kenward-roger"]), ("b", 4, ["reml", "kenward-roger", "anova"]), ("c", 2, ["reml"])],
)
def test_r_fits_the_same_trials_run_by_run(name, method, analyses):
    ours, theirs = (
        ixtrial.simulate(*SMALL[name], method, 12, 1, analyses=analyses, backend=backend, keep_runs=True).runs
        for backend in ("pure", "r")
    )
    assert not theirs["failed"].any()
    # lme4 calls a fit singular below a threshold, so it can miss a zero, but it must not find one that pure does not.
    assert (ours["boundary"] >= theirs["boundary"]).all()
    assert (abs(ours["estimate"] - theirs["estimate"]) <= 1e-4 * ours["std_error"]).all()
    for column, tolerance in {"std_error": {"rel": 1e-4}, "df": {"rel": 2e-3}, "p_value": {"abs": 2e-4}}.items():
        assert list(ours[column]) == pytest.approx(list(theirs[column]), **tolerance)
    assert list(ours["null_p_value"]) == pytest.approx(list(theirs["null_p_value"]), abs=2e-4)
    variances = ours.filter(like="var_")
    assert (abs(variances - theirs[variances.columns]).max(axis=1) <= 1e-4 * variances.sum(axis=1)).all()


def test_runs_that_fail_or_have_no_test_are_counted():
    tiny = ixtrial.simulate(Design(2, 2, 2), *A[1:], runs=100, seed=1, dropout=0.6, keep_runs=True)
    assert len(tiny.runs) == 100
    assert 0 < tiny.summary["failed"].item() == tiny.runs["failed"].sum() < 100
    row = ixtrial.simulate(B[0], 0, {"Residual": 1}, runs=4000, seed=1, analyses="anova").summary.iloc[0]
    assert row["no_test"] / row["runs"] == pytest.approx(0.07, abs=0.02)


STUDY = {"paper": "a", "method": [2, 4], "delta2": 0, "runs": 5_000, "seed": 7}


@pytest.fixture(scope="module")
def alone():
    return ixtrial.simulate(**STUDY, workers=1).summary


@pytest.mark.slow
def test_the_number_of_workers_changes_nothing(alone):
    pd.testing.assert_frame_equal(ixtrial.simulate(**STUDY, workers=3).summary, alone, rtol=1e-12)


@pytest.mark.slow
def test_more_runs_need_no_more_memory():
    def peak(runs):
        tracemalloc.start()
        ixtrial.simulate(*A, runs=runs, seed=1, workers=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(50_000) < 1.2 * peak(5_000)


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupted_study_resumes_from_its_finished_chunks(tmp_path, alone, monkeypatch):
    path = tmp_path / "study.jsonl"
    flags = f"simulate --paper a --method 2,4 --delta2 0 --runs 5000 --seed 7 --workers 1 --checkpoint {path}"
    process = subprocess.Popen([sys.executable, "-m", "ixtrial", *flags.split()], stderr=subprocess.PIPE, text=True)
    wait_until(lambda: lines_in(path) >= 2)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    finished = lines_in(path) - 1
    path.write_bytes(path.read_bytes() + b'{"scenario": 0, "fir')

    carried_out, carry_out = [], Study.carry_out
    monkeypatch.setattr(Study, "carry_out", lambda self, chunk: carried_out.append(chunk) or carry_out(self, chunk))
    resumed = ixtrial.simulate(**STUDY | {"seed": None}, workers=1, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.summary, alone, rtol=1e-12)
    assert 0 < len(carried_out) == lines_in(path) - 1 - finished


@pytest.mark.parametrize("change", [{"seed": 2}, {"runs": 3000}, {"dropout": 0.1}, {"alpha": 0.1}])
def test_a_checkpoint_of_format_1_opens_and_refuses_other_settings(tmp_path, change):
    path = Path(shutil.copy(Path(__file__).parents[2] / "stored" / "checkpoint-1.jsonl", tmp_path))
    before, settings = path.read_bytes(), {"paper": "a", "method": 4, "delta2": 0, "runs": 2000, "seed": 1}
    assert ixtrial.simulate(**settings, checkpoint=path).summary["runs"].item() == 2000
    with pytest.raises(ixtrial.InputError, match=rf"other settings \({next(iter(change))}\)"):
        ixtrial.simulate(**settings | change, checkpoint=path)
    assert path.read_bytes() == before


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "data.csv").write_text("a,b")
    with pytest.raises(ixtrial.InputError, match="not a simulation checkpoint"):
        ixtrial.simulate(*A, checkpoint=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_on_a_cluster_with_a_worker_killed_part_way(tmp_path, alone):
    from distributed import Client, LocalCluster

    path, killed_at = tmp_path / "study.jsonl", []
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            wait_until(lambda: lines_in(path) >= 2)
            os.kill(victim, signal.SIGKILL)
            killed_at.append(lines_in(path))

        killer = threading.Thread(target=kill)
        killer.start()
        summary = ixtrial.simulate(**STUDY, scheduler=cluster.scheduler_address, checkpoint=path).summary
        killer.join()
        assert killed_at[0] < lines_in(path)
        pd.testing.assert_frame_equal(summary, alone, rtol=1e-12)
        pd.testing.assert_frame_equal(ixtrial.simulate(**STUDY, scheduler=client).summary, alone, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": 9}, "from 1 to 8"),
        ({"method": 4, "delta3": 0.2}, "only in methods 1 and 5"),
        ({"method": 1, "analyses": "anova"}, "needs balanced trials"),
        ({"analyses": "bayes"}, "from among"),
        ({"runs": 0}, "runs must be"),
        ({"paper": "a"}, "leave them out"),
    ],
)
def test_impossible_studies(options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.simulate(*A, **options)


@pytest.mark.parametrize("therapists", [pytest.param(8, marks=pytest.mark.slow), 4])
@pytest.mark.slow
def test_each_run_has_the_model_that_its_own_trial_dictates(therapists):
    """With one replicate, chance decides whether a therapist sees two patients on one intervention."""
    study = Design(2, therapists, 1), *A[1:]
    runs = ixtrial.simulate(*study, method=1, runs=40, seed=1, keep_runs=True).runs.set_index("run")
    results = [
        ixtrial.analyse(ixtrial.simulate_trial(*study, method=1, seed=1, run=run), backend="pure") for run in runs.index
    ]
    assert list(runs["p_value"]) == pytest.approx(
        [result.fixed_tests["p_value"].item() for result in results], rel=1e-3
    )
    assert len({result.to_dict()["formula"] for result in results}) > 1


@pytest.mark.live_r
def test_so_has_each_run_in_r():
    study = {"runs": 6, "seed": 1, "method": 1, "keep_runs": True}
    ours, theirs = (ixtrial.simulate(Design(2, 8, 1), *A[1:], backend=name, **study).runs for name in ("pure", "r"))
    assert list(ours["p_value"]) == pytest.approx(list(theirs["p_value"]), abs=2e-3)


@pytest.mark.slow
def test_a_scheduler_with_no_workers_says_so_and_the_study_goes_on_when_one_comes(capsys, alone):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **local) as cluster:

        def start_one_when_told():
            wait_until(lambda: "has no workers" in capsys.readouterr().err)
            cluster.scale(1)

        starter = threading.Thread(target=start_one_when_told)
        starter.start()
        summary = ixtrial.simulate(**STUDY, scheduler=cluster.scheduler_address).summary
        starter.join()
    pd.testing.assert_frame_equal(summary, alone, rtol=1e-12)
