"""Array types, errors, limits, progress, statuses, matrix helpers, JSON records and templates.

It may import nothing else of Optigate.
"""
