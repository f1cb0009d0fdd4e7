"""From a declared study to a PyMC model and its posterior draws."""
