"""The parts of the kit that reach into numba's compiler."""
