"""Array types, errors, limits, progress, statuses, matrix helpers, JSON records and templates."""
