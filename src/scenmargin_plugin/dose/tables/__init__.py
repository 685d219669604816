"""Dose without a matrix.

A pencil beam depends on a point only through its two positions across the beam and its
water-equivalent depth. So for given weights a beam's dose is one table over those three, the same
in every scenario. A scenario only says where each point looks it up.
"""
