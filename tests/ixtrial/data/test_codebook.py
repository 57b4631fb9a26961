import hashlib

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial import Design
from tests.command import ixtrial_command

DESIGN = Design(["CBT", "Usual care"], 3, 2, batches=3, centres=["North", "South", "West"])


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """REDCap's export, the codebook, and the analysis of the list itself."""
    made, folder = ixtrial.randomise(DESIGN, "example"), tmp_path_factory.mktemp("trial")
    made.save_redcap(folder / "redcap")
    rng = np.random.RandomState(0)
    cells = made.table.groupby(["centre", "intervention"]).ngroup()
    outcome = (rng.normal(size=len(cells)) + rng.normal(size=6)[cells]).round(3)
    export = pd.read_csv(folder / "redcap" / "allocation.csv").iloc[:, 1:]
    export = export.rename(columns={"redcap_randomization_group": "allocation"}).assign(outcome=outcome)
    right = ixtrial.analyse(made.table.assign(outcome=outcome), backend="pure")
    return export.assign(record_id=export.index + 1), folder / "redcap" / "codebook.csv", right


def assert_same(result, right):
    assert result.design == right.design
    pd.testing.assert_frame_equal(result.pairwise, right.pairwise)


def test_an_export_of_codes_or_of_labels_gives_the_lists_analysis(trial):
    export, codebook, right = trial
    labels = {field: rows.set_index("code")["label"] for field, rows in pd.read_csv(codebook).groupby("field")}
    for data in (export, export.astype(float), export.assign(**{f: export[f].map(labels[f]) for f in labels})):
        assert_same(ixtrial.analyse(data, codebook=codebook, backend="pure"), right)


def test_the_commands_take_it(trial, tmp_path):
    export, codebook, right = trial
    export.to_csv(tmp_path / "export.csv", index=False)
    run = ixtrial_command("analyse", tmp_path / "export.csv", "--codebook", codebook, "--backend", "pure")
    assert f"{right.pairwise['df'].item():.2f} Satterthwaite df" in " ".join(run.stdout.split())
    assert "Decoded with codebook.csv" in run.stdout
    assert hashlib.sha256(codebook.read_bytes()).hexdigest() in run.stdout


def test_a_plan_finds_it_from_its_own_folder(trial, tmp_path):
    export, codebook, right = trial
    export.to_csv(tmp_path / "export.csv", index=False)
    plan = codebook.parent.parent / "plan.toml"
    plan.write_text('[trial]\ncodebook = "redcap/codebook.csv"\n[[analysis]]\nname = "Primary"\n')
    result = ixtrial.run(plan, tmp_path / "export.csv", backend="pure")
    assert_same(result.analyses["Primary"], right)
    assert list(result.tables["flow"]["randomised"]) == [54, 54, 108]
    assert ixtrial.recheck(result.save(tmp_path / "out"), tmp_path / "export.csv").intact
    checked = ixtrial.run(plan, tmp_path / "export.csv", backend="pure", check=True)
    assert checked.analyses["Primary"].design == right.design


def test_an_export_without_it_or_joined_by_hand_is_pointed_to_it(trial):
    export, codebook, _ = trial
    joined = export.merge(pd.read_csv(codebook), left_on="allocation", right_on="code")
    for data in (export, joined):
        with pytest.raises(ixtrial.InputError, match="as --codebook"):
            ixtrial.analyse(data, backend="pure")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda export: export.assign(allocation=export["allocation"] + 1), "'19' is not in codebook.csv"),
        (lambda export: export.drop(columns="centre"), "field 'centre', but the data have no such column"),
        (lambda export: export.assign(intervention="CBT"), "has 'CBT', but the allocation was 'Usual care'"),
    ],
)
def test_an_export_that_does_not_fit_it(trial, change, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.analyse(change(trial[0]), codebook=trial[1], backend="pure")


def test_another_file_is_not_taken_for_it(trial):
    with pytest.raises(ixtrial.InputError, match=r"is not the codebook\.csv"):
        ixtrial.analyse(trial[0], codebook=trial[1].with_name("allocation.csv"), backend="pure")


def exported(design, folder):
    made = ixtrial.randomise(design, "example")
    export = pd.read_csv(made.save_redcap(folder / "redcap") / "allocation.csv").iloc[:, 1:]
    outcome = np.random.default_rng(0).normal(size=len(export))
    export = export.rename(columns={"redcap_randomization_group": "allocation"}).assign(outcome=outcome)
    return export, folder / "redcap" / "codebook.csv", made.table.assign(outcome=outcome)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (Design(["CBT", "Wait"], {"North": 4, "South": 3}, 4, untreated=["Wait"]), {}),
        (Design(["CBT", "Wait"], False, 4, centres=5), {"therapist": False}),
    ],
)
def test_allocations_that_have_no_therapist_are_decoded(tmp_path, design, options):
    export, codebook, table = exported(design, tmp_path)
    right = ixtrial.analyse(table, backend="pure", **options)
    assert_same(ixtrial.analyse(export, codebook=codebook, backend="pure", **options), right)


def test_a_therapist_entered_for_an_untreated_patient_is_not_dropped_in_silence(tmp_path):
    export, codebook, table = exported(Design(["CBT", "Wait"], ["A", "B", "C"], 4, untreated=["Wait"]), tmp_path)
    agreeing = export.assign(therapist=table["therapist"].fillna("nobody"))
    assert_same(ixtrial.analyse(agreeing, codebook=codebook, backend="pure"), ixtrial.analyse(table, backend="pure"))
    with pytest.raises(ixtrial.InputError, match="has 'A', but the allocation was to nobody"):
        ixtrial.analyse(export.assign(therapist=table["therapist"].fillna("A")), codebook=codebook, backend="pure")
