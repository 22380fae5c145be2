"""Head motion: found in list mode or in time frames, and corrected.

`search` cuts a scan where a trace of its counts changes, and registers coarse images of the pieces. `poses` holds the
result. `correction` moves the events and the model's terms, or finished frames, to one reference pose.
"""
