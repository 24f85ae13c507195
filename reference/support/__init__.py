"""Array types, errors, limits, progress, statuses, matrix helpers and JSON records.

It may import nothing else of Optigate.
"""
