"""Every process by its kind."""

from __future__ import annotations

from epibayes.simulation.processes.discrete_time import DiscreteTimeProcess
from epibayes.simulation.processes.ode import OdeProcess
from epibayes.simulation.processes.stochastic import GillespieProcess, StochasticProcess
from epibayes.simulation.processes.units import UnitsProcess
from epibayes.simulation.runs import Process
from epibayes.specification.declaration import Declaration

PROCESSES: dict[str, Process] = {
    "ode": OdeProcess(),
    "units": UnitsProcess(),
    "map": DiscreteTimeProcess(),
    "chain": StochasticProcess(),
    "gillespie": GillespieProcess(),
}


def process_of(study: Declaration) -> Process:
    """The process that a study has chosen."""
    return PROCESSES[study.process.kind]
