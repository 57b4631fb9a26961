"""Write docs/options.md from the options' declarations: python -m scripts.options_page"""

from pathlib import Path

from ixtrial.options import Option
from ixtrial.settings import Settings

OPENING = """# Options

`analyse` and `verify` take the same options, and so does a [plan](plans.md). An option has one name in Python and in a
plan, and a flag on the command line. These three say the same:

```console
ixtrial analyse trial.csv --covariate age --covariate sex --equal-variances
ixtrial.analyse("trial.csv", covariates=["age", "sex"], unequal_variances=False)

covariates = ["age", "sex"]
unequal_variances = false
```

An option that would have no effect is refused. For example, `at` needs visits, and `exposure` needs a count. A switch
that is turned off is always accepted, so a plan can turn one off for all its analyses.

`python -m scripts.options_page` writes this page from `ixtrial/settings.py`.
"""


def row(option: Option) -> str:
    names = ", ".join(f"`{name}`" for name in (option.name, option.alias) if name)
    flags = ", ".join(f"`{flag}`" for each in option.every_flag for flag in each.split("/"))
    choices = [f"`{choice}`" for choice in option.form.choices if choice != "none"]
    cells = [names, flags, ", ".join(choices) or "; ".join(option.form.kinds), option.help]
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def table(title: str, options: list[Option]) -> str:
    return "\n".join(
        [f"## {title}", "", "| Name | Flag | Takes | Meaning |", "|---|---|---|---|", *map(row, options), ""]
    )


def page() -> str:
    of_analyse = list(Settings.declared("analyse").values())
    of_verify = [option for option in Settings.declared("verify").values() if option.only_in]
    parts = [
        table("Of the whole trial", [option for option in of_analyse if option.is_trial_wide]),
        table("Of one analysis", [option for option in of_analyse if not option.is_trial_wide]),
        table("Of a formula, in verify alone", of_verify),
    ]
    return "\n".join([OPENING, *parts])


if __name__ == "__main__":
    (Path(__file__).resolve().parent.parent / "docs" / "options.md").write_text(page(), encoding="utf-8")
