"""A report's page, and the plots that every kind of core has."""
