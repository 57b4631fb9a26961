"""Plan, randomise and analyse trials whose interventions are delivered by therapists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ixtrial.errors import CannotCheck, InputError

if TYPE_CHECKING:
    from ixtrial.designs.design import Design
    from ixtrial.designs.skeleton import Skeleton, design
    from ixtrial.pipeline import analyse
    from ixtrial.plans.run import Run, run
    from ixtrial.plans.write_plan import write_plan
    from ixtrial.randomisation.allocate import Allocation, allocate
    from ixtrial.randomisation.export import allocations
    from ixtrial.randomisation.loss import accept_loss
    from ixtrial.randomisation.randomise import Randomisation, randomise
    from ixtrial.rechecking.recheck import recheck
    from ixtrial.rechecking.result import Recheck
    from ixtrial.report.analysis import Analysis
    from ixtrial.sample_size.power import power
    from ixtrial.sample_size.power_result import Power
    from ixtrial.simulation.simulate import simulate, simulate_trial
    from ixtrial.simulation.simulation_result import Simulation
    from ixtrial.verification.verify import Verification, verify

    analyze, randomize = analyse, randomise

__version__ = "0.1.0"

__all__ = [
    "Allocation",
    "Analysis",
    "CannotCheck",
    "Design",
    "InputError",
    "Power",
    "Randomisation",
    "Recheck",
    "Run",
    "Simulation",
    "Skeleton",
    "Verification",
    "accept_loss",
    "allocate",
    "allocations",
    "analyse",
    "analyze",
    "design",
    "power",
    "randomise",
    "randomize",
    "recheck",
    "run",
    "simulate",
    "simulate_trial",
    "verify",
    "write_plan",
]

# Loaded on first use, so that `ixtrial --help` does not wait for numpy.
_HOMES = {
    "pipeline": ("analyse",),
    "report.analysis": ("Analysis",),
    "rechecking.result": ("Recheck",),
    "designs.design": ("Design",),
    "sample_size.power": ("power",),
    "sample_size.power_result": ("Power",),
    "designs.skeleton": ("Skeleton", "design"),
    "randomisation.allocate": ("Allocation", "allocate"),
    "randomisation.export": ("allocations",),
    "randomisation.loss": ("accept_loss",),
    "randomisation.randomise": ("Randomisation", "randomise"),
    "rechecking.recheck": ("recheck",),
    "plans.run": ("Run", "run"),
    "plans.write_plan": ("write_plan",),
    "verification.verify": ("Verification", "verify"),
    "simulation.simulate": ("simulate", "simulate_trial"),
    "simulation.simulation_result": ("Simulation",),
}
_SPELLINGS = {"analyze": "analyse", "randomize": "randomise"}


def __getattr__(name: str) -> Any:
    wanted = _SPELLINGS.get(name, name)
    for home, names in _HOMES.items():
        if wanted in names:
            return getattr(import_module(f"ixtrial.{home}"), wanted)
    raise AttributeError(f"module 'ixtrial' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
