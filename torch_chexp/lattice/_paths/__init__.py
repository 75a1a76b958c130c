"""Sums of products of matrices from nearby sites, in one operator and one kernel.

A plan (plans.py) is a text that names a formula (formulas.py) and any derivatives of it
(derivatives.py). Either is a graph (graph.py), which is ordered into passes over the lattice
(schedule.py), written as programs (encoding.py) and run (launch.py). Other operators can evaluate
it too (portable.py). A coupling needs it only for half the sites (parity.py).
"""
