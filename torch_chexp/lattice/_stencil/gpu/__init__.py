"""Runs a formula on a GPU, as kernels that are written for it and compiled on first use.

`cutting.py` cuts its passes into kernels, `writer.py` writes each, and `passes.py` runs them.
`running.py` does that for a plan, with the sums over the sites of `totals.py`.
"""
