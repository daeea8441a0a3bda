"""Assignment designs, exposure mappings, and the probabilities of the cells that they imply.

A unit's *cell* is its own treatment together with its exposure level. Its *sources*, or neighbours,
are the other units whose treatments determine that level. π_i(c) is the probability that unit i is
in cell c, and π_ij(c, e) is the probability that unit i is in cell c and unit j is in cell e.
"""
