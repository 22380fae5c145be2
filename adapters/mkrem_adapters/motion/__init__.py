"""Head motion, found in list mode or in reconstructed frames.

The `trace` of the counts suggests `cuts`. Each piece gets a `coarse` image, and `registration` tells which
pieces lie in other `poses`. `search` puts these steps together, and `reference` picks the pose of the result.
"""
