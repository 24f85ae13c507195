"""Array types, errors, limits, statuses, matrix helpers and JSON records.

It may import nothing else of Optigate.
"""
