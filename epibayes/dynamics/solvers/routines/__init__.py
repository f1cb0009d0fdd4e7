"""The error-controlled solver and its adjoint, in the subset of Python that `native` compiles.

These modules are read, never run. Their text follows the code generated for one system, whose
names `system` declares, so every size in them is a constant to the compiler.
"""
