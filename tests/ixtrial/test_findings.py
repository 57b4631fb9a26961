"""A finding's weight alone decides where each output puts it."""

import pytest

import ixtrial
from ixtrial.analysis import summarise
from ixtrial.findings import alarm, caution, note
from ixtrial.output.document import Lead
from ixtrial.output.result import document_of
from ixtrial.report.analysis import summary_of
from tests.trials import trial

PLANTED = [note("a", "For the record."), caution("b", "It may matter."), alarm("c", "It matters.")]


@pytest.fixture
def planted(monkeypatch):
    monkeypatch.setattr(summarise, "cautions", lambda *_: PLANTED)


def test_in_an_analysis(planted):
    result = ixtrial.analyse(trial("a"), backend="pure")
    assert result.cautions == ["It matters.", "It may matter."]
    assert result.notes[:3] == [*result.cautions, "For the record."]
    opening, notes = document_of(result).sections[:2]
    leads = [block for block in opening.blocks if isinstance(block, Lead)]
    assert (leads[0], leads[-1]) == (Lead("It matters.", "bad"), Lead("It may matter.", "warning"))
    assert notes.blocks[0].items[0] == "For the record."


def test_in_a_run(planted, tmp_path):
    (tmp_path / "plan.toml").write_text('[[analysis]]\nname = "Primary"\nbackend = "pure"\n')
    _, results, warnings = document_of(ixtrial.run(tmp_path / "plan.toml", trial("a"))).sections
    assert results.blocks[0].flagged == {0}
    assert results.blocks[0].remarks[0] == ["It matters.", "Read its 1 warning before relying on it."]
    assert warnings.blocks[0].items == ["Primary: It may matter."]


def test_a_guessed_event_is_a_caution_wherever_it_is_shown():
    data = trial("a")
    data["y"] = (data["y"] > data["y"].median()).map({True: "well", False: "ill"})
    result = ixtrial.analyse(data, backend="pure")
    (guess,) = (finding for finding in summary_of(result).findings if finding.code == "event-guessed")
    assert guess.text in result.cautions
    assert not any("--event" in text for text in ixtrial.analyse(data, event="well", backend="pure").cautions)
