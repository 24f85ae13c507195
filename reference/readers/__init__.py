"""Readers that turn users' files and models into problems."""
