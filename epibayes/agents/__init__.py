"""An agent-based epidemic simulator with households, schools, workplaces and communities."""

from epibayes.agents.ensembles import Ensemble, ensemble
from epibayes.agents.parameters import Parameters
from epibayes.agents.population import Population
from epibayes.agents.simulation import reproduction_number, simulate

__all__ = ["Ensemble", "Parameters", "Population", "ensemble", "reproduction_number", "simulate"]
