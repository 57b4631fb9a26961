"""The manual's table of models in R gives what `analyse` gives."""

import re
import subprocess

import pytest
import typer.main

import ixtrial
from ixtrial.cli import app
from ixtrial.cli.options import as_keywords
from tests.trials import ROOT, partially_nested, trial, with_events, with_visits

NAMES = {"I": "arm", "T": "therapist", "B": "batch", "C": "centre"}
CENTRES = trial("c", sizes=(3, 3, 1, 5)).drop(columns="B")
CROSSED = trial("a", sizes=(8, 10, 1, 1))
TRIALS = {
    "Crossed therapists": trial("a", dropout=0.1),
    "In batches": trial("b", dropout=0.1),
    "In centres": CENTRES,
    "Nested therapists": trial("a").assign(T=lambda rows: rows["T"] + 100 * rows["I"]),
    "An untreated arm": partially_nested(dropout=0.1),
    "Centres alone": CENTRES.drop(columns="T"),
    "Fixed centres": CENTRES,
    "Visits, no therapists": with_visits(CROSSED, (1, 2)).drop(columns="T"),
    "Visits, with therapists": with_visits(CROSSED, (1, 2)),
    "Binary": with_events(CROSSED).assign(y=lambda rows: (rows["y"] == "yes").astype(int)),
    "Count": with_events(CROSSED, "count", mean=2),
}
# The second arm less the first, at the last visit, which is made the reference level.
PROGRAM = """
suppressMessages({{library(lmerTest); library(nlme)}})
trial <- read.csv("{name}.csv")
trial$treated <- if (is.null(trial$therapist)) 0 else as.numeric(!is.na(trial$therapist))
if (anyNA(trial$therapist)) trial$therapist[is.na(trial$therapist)] <- 0
factors <- intersect(c("arm", "therapist", "batch", "centre", "patient"), names(trial))
trial[factors] <- lapply(trial[factors], factor)
if (!is.null(trial$visit)) trial$visit <- factor(trial$visit, 2:1)
call <- quote({call}); call$data <- quote(trial)
cat("FOUND", coef(summary(eval(call)))[2, 1:2], "\\n")
"""


def rows():
    text = (ROOT / "docs" / "which-model.md").read_text(encoding="utf-8").partition("|---|---|---|---|\n")[2]
    for line in text.partition("\n\n")[0].splitlines():
        name, options, call, _ = (cell.strip(" `") for cell in re.split(r"(?<!\\)\|", line)[1:-1])
        yield re.sub(r"\[(.*?)\]\(.*?\)", r"\1", name), options.split(), call.replace("\\|", "|")


@pytest.mark.live_r
def test_each_r_call_gives_ixtrials_estimate_and_standard_error(tmp_path):
    command, program, expected = typer.main.get_command(app).commands["analyse"], "", {}
    for at, (name, flags, call) in enumerate(rows()):
        data = TRIALS[name].rename(columns=NAMES)
        data.to_csv(tmp_path / f"{at}.csv", index=False)
        program += PROGRAM.format(name=at, call=call)
        given = as_keywords(command.make_context("analyse", ["unused", *flags]).params)
        options = {
            flag: given[flag]
            for flag in (flag.removeprefix("--").removeprefix("no-") for flag in flags if flag[:2] == "--")
        }
        pair = ixtrial.analyse(data, backend="pure", **options).pairwise.iloc[0]
        expected[name] = pytest.approx([-pair["estimate"], pair["std_error"]], abs=0.01 * pair["std_error"])
    (tmp_path / "run.R").write_text(program)
    output = subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    found = [list(map(float, line.split()[1:])) for line in output.splitlines() if line.startswith("FOUND")]
    assert dict(zip(TRIALS, found, strict=True)) == expected
