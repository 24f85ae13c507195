"""Readers that turn users' files and CVXPY models into problems."""
