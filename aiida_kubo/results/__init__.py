"""Queries, tables and plots."""
