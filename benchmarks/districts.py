"""CPU time of one gradient of the hierarchical district model, from 16 districts to 160.

Shanghai's districts are repeated to make more. Sizes are timed in turn, several times over, and
each keeps its best time, so a busy machine affects them alike.
"""

import time

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.model import build_model, draw_priors

SIZES = (16, 32, 80, 160)


def repeated(study: eb.Study, copies: int) -> eb.Study:
    names = {f"{k}_{copy}": k for copy in range(copies) for k in study.coords["district"]}
    known = {k: np.tile(study.parameters[k], copies) for k in ("population", "density", "boundary")}
    return study.replace(
        coords={"district": list(names)},
        parameters={**study.parameters, **known},
        observe={
            k: eb.Observation(f"unit(cases, '{k}')", alpha=f"unit(exp(log_size), '{k}')")
            for k in names
        },
        data=pd.DataFrame({new: study.data[old] for new, old in names.items()}),
        outcomes={"total": "sum(cases)"},
        published=(),
    )


def main() -> None:
    shanghai = eb.papers.tracing_districts.study()
    Density(build_model(repeated(shanghai, 1), shanghai.steps, False))  # the kernel, once for all
    cases, rows = {}, {}
    for size in SIZES:
        study = repeated(shanghai, size // 16)
        start = time.process_time()
        density = Density(build_model(study, study.steps, False))
        rows[size] = {"parameters": density.size, "build, s": time.process_time() - start}
        middle = {k: np.median(v, axis=0)[None] for k, v in draw_priors(study, 50, 0).items()}
        cases[size] = density, density.unconstrain(middle)[0]
        assert np.isfinite(density(cases[size][1])[0])
    for _ in range(10):
        for size, (density, x) in cases.items():
            start = time.process_time()
            for _ in range(calls := 640 // size):
                density(x)
            taken = 1e6 * (time.process_time() - start) / calls
            rows[size]["gradient, us"] = min(rows[size].get("gradient, us", np.inf), taken)
    table = pd.DataFrame(rows).T.rename_axis("districts")
    table["per district"] = table["gradient, us"] / table.index
    print(table.round(1).to_string())
    slope = np.polyfit(np.log(table.index), np.log(table["gradient, us"]), 1)[0]
    print(f"The cost grows as districts^{slope:.2f}")


if __name__ == "__main__":
    main()
