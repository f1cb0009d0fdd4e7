"""Machine code that solves a system's equations, with gradients, and its PyTensor Ops."""
