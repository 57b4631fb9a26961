"""A plan or a design file that cannot be read is refused with the cause and its place."""

import pytest

from ixtrial import InputError
from ixtrial.data.reading.toml import read_toml


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("outcome = “score”", "curly quotes"),
        ('outcome = "score”', "curly quotes"),
        ("covariates = [‘age’]", "curly quotes"),
        ('outcome\xa0= "score"', "no-break space"),
        ("\u200blevel = 0.9", "zero width space"),
        ("margin = –2", "minus sign"),
        ("margin = 0,5", "decimal point"),
        ("therapist = False", "lower case"),
        ("outcome = score", "text in quotes"),
        (r'codebook = "C:\Data\codes.csv"', "single quotes"),
        (r'codebook = "data\book.csv"', "control character .* single quotes"),
        (r'codebook = "\u0000"', "control character .* for 'codebook'"),
        pytest.param("margin = " + "9" * 400, "too large .* for 'margin'", id="large"),
        pytest.param("margin = " + "9" * 5000, "too large", id="larger"),
        pytest.param("sizes = {a = [0x" + "f" * 5000 + "]}", "too large", id="hexadecimal"),
    ],
)
def test_a_slip_is_named_with_its_line(tmp_path, line, cause):
    (tmp_path / "plan.toml").write_text(f'title = "A “good” trial"\n{line}\n', encoding="utf-8")
    with pytest.raises(InputError, match=cause) as refusal:
        read_toml(tmp_path / "plan.toml", "plan", 1)
    assert "line 2" in str(refusal.value)
