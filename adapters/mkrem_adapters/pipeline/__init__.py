"""From a scanner's files to the terms of `prompts ~ multiplicative * projection + background`.

`opening.open_scan` reads and checks the files, and holds them as a `raw.RawScan`. The steps of
`corrections.CORRECTIONS` then fill in its `terms.Terms`, and `scan.CorrectedScan` hands these to a reconstruction.

Messages name the arguments of `open_scan` in backticks, as `mu_map` or `attenuation=False`.
"""
