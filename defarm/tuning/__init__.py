"""`defarm tune`: iterated racing, as a loop over the farm."""
