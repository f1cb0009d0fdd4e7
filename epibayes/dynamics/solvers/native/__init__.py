"""Machine code from a small subset of Python, through LLVM.

A solver is specialised to each system, so its compilation is on the path to every first result.
Numba takes ten times as long over such code, nearly all of it on typing and lowering that loops
over floats and addresses do not need. `language` says what the subset is, `translation` turns it
into LLVM's own language, and `loading` compiles, caches and links it.
"""
