"""From one declaration to equations, compiled solvers and reproduction numbers."""
