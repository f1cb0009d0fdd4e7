"""PyTensor graphs as tapes: lists of scalar operations that one compiled interpreter runs.

Every shape in a model is known, so indexing, broadcasting and joining are settled when the tape is
recorded, and only arithmetic remains. A new model then needs no compiler, and its gradient is the
same tape read backward.
"""
