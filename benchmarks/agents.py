"""Agent-days per CPU second, beside Starsim and Covasim; or the whole of Shenzhen for a year.

    pip install starsim covasim
    python benchmarks/agents.py           # 100,000 agents, 120 days, weekly testing and tracing
    python benchmarks/agents.py --city    # 17.56 million agents, 365 days; needs neither peer

It is the same job, not the same model. The peers model more detail: both hold an explicit edge for
every contact, and Covasim has a richer disease course. Set-up and compilation are left out for all.
The exit status is 1 when a target is missed.
"""

from __future__ import annotations

import argparse
import importlib.util
import resource
import statistics
import sys
import time
from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from epibayes import agents
from epibayes.papers import reopening

JOB_AGENTS, JOB_DAYS, JOB_CASES, WEEKLY = 100_000, 120, 30, 1 / 7
SPEED_TARGET, MEMORY_TARGET_GB = 20, 4

# Each tool sets a run up, and returns a function that does it and gives the infections.
Run = Callable[[], float]


def epibayes(size: int, seed: int) -> Run:
    population = reopening.shenzhen(size, seed=seed)
    parameters = reopening.PARAMETERS.replace(initial_cases=JOB_CASES, testing=WEEKLY)
    return lambda: agents.simulate(population, parameters, JOB_DAYS, seed=seed)["infections"].sum()


def starsim(size: int, seed: int) -> Run:
    import starsim as ss

    class TestAndTrace(ss.Intervention):
        """Restrict cases and their contacts outside the community, as Algorithm 1 does."""

        def __init__(self) -> None:
            super().__init__()
            self.define_states(ss.BoolState("restricted"))
            self.found, self.freed = ss.bernoulli(p=WEEKLY), ss.bernoulli(p=1 / 14)

        def step(self) -> None:
            disease = self.sim.diseases[0]
            self.restricted[self.freed.filter(self.restricted.uids)] = False
            cases = (disease.infectious & ~self.restricted).uids
            contacts = [self.sim.networks[layer].find_contacts(cases) for layer in "hsw"]
            suspects = ss.uids(np.unique(np.concatenate([cases, *contacts])))
            self.restricted[self.found.filter(suspects)] = True
            disease.rel_trans[:] = disease.rel_sus[:] = 1.0
            disease.rel_trans[self.restricted.uids] = disease.rel_sus[self.restricted.uids] = 0.0

    disease = ss.SEIR(
        beta=ss.perday(0.04),
        init_prev=ss.bernoulli(p=JOB_CASES / size),
        dur_exp=ss.lognorm_ex(mean=ss.days(3), std=ss.days(1.5)),
        dur_inf=ss.lognorm_ex(mean=ss.days(7), std=ss.days(2)),
        p_death=ss.bernoulli(p=0.0),
    )
    sim = ss.Sim(
        n_agents=size,
        start=ss.days(1),
        stop=ss.days(JOB_DAYS),
        dt=ss.days(1),
        diseases=disease,
        networks=ss.HybridNet(),
        interventions=TestAndTrace(),
        rand_seed=seed,
        verbose=0,
    ).init()
    return lambda: sim.run().results.seir.cum_infections[-1]


def covasim(size: int, seed: int) -> Run:
    import covasim as cv

    sim = cv.Sim(
        pop_size=size,
        pop_type="hybrid",
        pop_infected=JOB_CASES,
        n_days=JOB_DAYS - 1,  # it runs day 0 as well
        beta=0.03,
        interventions=[
            cv.test_prob(symp_prob=WEEKLY, asymp_prob=WEEKLY),
            cv.contact_tracing(trace_probs={"h": WEEKLY, "s": WEEKLY, "w": WEEKLY, "c": 0.0}),
        ],
        rand_seed=seed,
        verbose=0,
    )
    sim.initialize()
    return lambda: sim.run().results["cum_infections"][-1]


def speed(repeats: int) -> bool:
    """Time the three tools in turn, so that a busy machine slows them alike."""
    if missing := [peer for peer in ("starsim", "covasim") if not importlib.util.find_spec(peer)]:
        sys.exit(f"Install the peers first: pip install {' '.join(missing)}")
    tools = (epibayes, starsim, covasim)
    for tool in tools:
        tool(2000, 0)()
    seconds: dict[Callable, list[float]] = {tool: [] for tool in tools}
    infections: dict[Callable, list[float]] = {tool: [] for tool in tools}
    for seed in range(1, repeats + 1):
        for tool in tools:
            run = tool(JOB_AGENTS, seed)
            began = time.process_time()
            infections[tool].append(float(run()) / JOB_AGENTS)
            seconds[tool].append(time.process_time() - began)

    print(f"{JOB_AGENTS:,} agents, {JOB_DAYS} days, median of {repeats} runs")
    print(f"{'':16}{'CPU s':>8}{'million agent-days/s':>22}{'infections/agent':>18}{'ratio':>7}")
    median = {tool: statistics.median(seconds[tool]) for tool in tools}
    for tool in tools:
        name = tool.__name__ + ("" if tool is epibayes else f" {version(tool.__name__)}")
        print(
            f"{name:16}{median[tool]:8.3f}{JOB_AGENTS * JOB_DAYS / median[tool] / 1e6:22.1f}"
            f"{statistics.median(infections[tool]):18.2f}{median[tool] / median[epibayes]:7.0f}"
        )
    print("Starsim and Covasim model more detail: this is the same job, not the same model.")
    met = min(median[starsim], median[covasim]) >= SPEED_TARGET * median[epibayes]
    print(f"Target of {SPEED_TARGET} times each: {'met' if met else 'MISSED'}")
    return met


def city(scenario: str) -> bool:
    """Run every resident for a year, and set the result beside a rescaled ensemble."""
    small = reopening.run_scenarios(scenario, city="rescaled", seed=1)
    began = time.process_time()
    direct = reopening.run_scenarios(scenario, city="direct", runs=1, seed=1)
    seconds = time.process_time() - began
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    print(f"{scenario}: {direct.data.attrs['agents']:,} agents, {direct.data.sizes['day']} days")
    table = small.summary()[["mean", "q2.5", "q97.5"]].add_prefix("rescaled ")
    table.insert(0, "direct", direct.summary()["mean"])
    print(table.droplevel("scenario").to_string(float_format="{:,.0f}".format))
    print(f"{seconds:.0f} CPU s to synthesise the city and run it")
    met = peak < MEMORY_TARGET_GB
    print(f"Peak memory {peak:.2f} GB. Target of {MEMORY_TARGET_GB}: {'met' if met else 'MISSED'}")
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--city", action="store_true", help="run the whole city instead")
    parser.add_argument("--scenario", choices=reopening.SCENARIOS, default="test-7-days")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    sys.exit(0 if (city(options.scenario) if options.city else speed(options.repeats)) else 1)
