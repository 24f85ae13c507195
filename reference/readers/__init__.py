"""Readers that turn users' files and CVXPY models into problems.

It may import `support`, `graph` and `problem`.
"""
