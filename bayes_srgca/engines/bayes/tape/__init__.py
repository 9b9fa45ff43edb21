"""Array formulas, recorded once and then run with their gradient at the speed of compiled code.

PyTensor takes half a minute to compile each new kind of model, and seconds to load it again. A
tape is a list of calls to a few kernels that are compiled once for all models.
"""
