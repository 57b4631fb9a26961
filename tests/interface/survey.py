"""Everything that a program can rely on, as lines of text.

At a release, add its lines to the record: python -m tests.interface.survey
"""

import inspect
import tempfile
from pathlib import Path

import pandas as pd
import typer

import bridge
import ixtrial
import pure
from ixtrial.cli import app
from tests.trials import AOV, LMER, ROOT, SUM, trial

RECORD = Path(__file__).with_name("released.txt")
# These are exported to be recognised, and are made only by their functions.
NOT_CONSTRUCTED = {"Analysis", "Power", "Recheck", "Simulation", "Skeleton", "Verification"}
NOT_CONSTRUCTED |= {"Allocation", "Run"}
NOT_CONSTRUCTED |= {"AovFit", "GlmFit", "GlmerFit", "LmFit", "LmerFit", "MultistratumFit"}


def parameters(name, function):
    named = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for at, parameter in enumerate(named):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) is argument {at + 1}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) defaults to {parameter.default!r}"
    required = [each.name for each in named if each.default is each.empty and each.kind is not each.VAR_KEYWORD]
    yield f"{name} requires ({', '.join(required)})"


def members(name, value):
    for member in dir(value):
        if member.startswith("_"):
            continue
        yield f"{name}.{member}"
        item = getattr(value, member)
        if inspect.ismethod(item):
            yield from parameters(f"{name}.{member}", item)
        elif isinstance(item, pd.DataFrame):
            yield from columns(f"{name}.{member}", item)


def columns(name, table):
    return (f"{name}[{column}]" for column in table.columns)


def keys(name, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name}/{key}"
            yield from keys(f"{name}/{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from keys(name, item)


def exports():
    for package in (ixtrial, pure, bridge):
        for export in package.__all__:
            name, value = f"{package.__name__}.{export}", getattr(package, export)
            yield name
            if inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            elif export not in NOT_CONSTRUCTED:
                yield from parameters(name, value)


def flags():
    program = typer.main.get_command(app)
    for name, command in {"": program, **program.commands}.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"$ ixtrial {name} {flag}"
                if parameter.multiple:
                    yield f"$ ixtrial {name} {flag} repeats"


def fits(engine):
    data, name = trial("a", 3), engine.__name__
    aov, strata = engine.aov(AOV["a"], data, SUM), engine.multistratum(LMER["a"], data, SUM)
    lmer, events = engine.lmer(LMER["a"], data, SUM), data.assign(y=data["y"] > data["y"].median())
    of_events = dict.fromkeys(["coefficients", "anova", "variance_components", "dispersion"], ())
    of_events |= {"ls_means": ("I",), "marginal_means": ("I",)}
    calls = {
        "aov": (aov, {"table": (), "coefficients": (), "means": ("I",)}),
        "multistratum": (
            strata,
            {"tests": (), "variance_components": (), "differences": ("I",), "contrasts": ("I", {"c": [1, -1, 0]})},
        ),
        "lmer": (
            lmer,
            dict.fromkeys(["coefficients", "anova", "ranova", "variance_components", "correlations"], ())
            | {"random_effects": (), "ls_means": ("I",), "contest": ([0, 1, 0],), "compare": (lmer,)},
        ),
        "glm": (engine.glm("y ~ I", events, contrasts=SUM), of_events),
        "glmer": (engine.glmer("y ~ I + (1|T)", events, contrasts=SUM), of_events | {"random_effects": ()}),
    }
    for function, (fit, tables) in calls.items():
        yield from members(f"{name}.{function}()", fit)
        for method, arguments in tables.items():
            yield from columns(f"{name}.{function}().{method}()", getattr(fit, method)(*arguments))


def result(name, value):
    yield from members(name, value)
    yield from keys(f"{name} JSON", value.to_dict())


def without_r():
    yield from exports()
    yield from flags()
    yield from fits(pure)
    design, truth = ixtrial.Design(2, 6, 2), {"T": 0.1, "I:T": 0.1, "Residual": 1}
    yield from result("Design", design)
    yield from result("design()", ixtrial.design(design))
    yield from result("power()", ixtrial.power(design, 0.5, truth))
    yield from result("simulate()", ixtrial.simulate(design, 0.5, truth, runs=5, seed=1, workers=1, keep_runs=True))
    yield from columns("simulate_trial()", ixtrial.simulate_trial(design, 0.5, truth, seed=1))
    for data in (trial("c", 3), trial("c", 3).assign(y=lambda rows: rows["y"].mask(rows.index == 0))):
        analysis = ixtrial.analyse(data, backend="pure", adjust="holm")
        yield from result("analyse()", analysis)
        yield from (f"analyse().tables[{table}]" for table in analysis.tables)
    analysis = ixtrial.analyse(ROOT / "examples/events.csv", outcome="recovered", backend="pure")
    yield from result("analyse(events)", analysis)
    yield from (f"analyse(events).tables[{table}]" for table in analysis.tables)
    with tempfile.TemporaryDirectory() as folder:
        allocation = ixtrial.randomise(design, "example")
        allocation.save(Path(folder, "list.csv"))
        yield from result("randomise()", allocation)
        yield from result("recheck()", ixtrial.recheck(Path(folder, "list.csv")))
        yield from result("allocate()", ixtrial.allocate(Path(folder, "list.record.json"), "P1"))
        yield from columns("allocations()", ixtrial.allocations(Path(folder, "list.record.json")))
        ixtrial.write_plan(ixtrial.analyse(trial("a"), backend="pure"), Path(folder, "plan.toml"))
        run = ixtrial.run(Path(folder, "plan.toml"), trial("a"), backend="pure")
        yield from result("run()", run)
        for name, table in run.tables.items():
            yield from columns(f"run().tables[{name}]", table)


def with_r():
    yield from fits(bridge)
    yield from members("bridge.health()", bridge.health())
    check = ixtrial.verify(trial("a", 3))
    yield from result("verify()", check)
    # A file of somebody else's figures is keyed by these.
    for table, quantity in check.table[["table", "quantity"]].itertuples(index=False):
        yield f"verify() compares {table}: {quantity.partition('[')[0]}"


def released():
    """The lines that need no R, and those that do."""
    return [set(part.splitlines()) for part in RECORD.read_text(encoding="utf-8").strip().split("\n\n")]


if __name__ == "__main__":
    parts = [before | set(now) for before, now in zip(released(), (without_r(), with_r()), strict=True)]
    RECORD.write_text("\n\n".join("\n".join(sorted(part)) for part in parts) + "\n", encoding="utf-8")
