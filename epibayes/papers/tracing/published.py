"""The figures that the paper reports."""

from __future__ import annotations

from epibayes import Published

# Table 1: the value and its 95% interval.
_TABLE_1 = {
    "c1": ("31.895", 31.072, 32.732),
    "c2": ("16.460", 15.939, 17.011),
    "c3": ("6.823", 6.659, 6.936),
    "c4": ("8.212", 8.012, 8.387),
    "k": ("0.150", 0.147, 0.154),
    "beta": ("0.085", 0.082, 0.087),
    "beta_q": ("0.806", 0.783, 0.824),
    "q1": ("0.618", 0.604, 0.629),
    "q2": ("0.757", 0.734, 0.769),
    "q3": ("0.799", 0.779, 0.817),
    "delta1": ("0.221", 0.214, 0.228),
    "delta2": ("0.273", 0.267, 0.279),
    "delta3": ("0.374", 0.366, 0.382),
    "delta_q": ("0.642", 0.622, 0.659),
    "E0": ("10.535", 10.335, 10.794),
}
ESTIMATES = {name: float(value) for name, (value, _, _) in _TABLE_1.items()}

FIGURES = (
    *(
        Published(name, value, source="Table 1", interval=interval, estimate=True)
        for name, (value, *interval) in _TABLE_1.items()
    ),
    Published("final_size", 629_625, source="Results", interval=(608_049, 651_201)),
)
