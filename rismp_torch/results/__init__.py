"""Stored trials, their summaries and intervals, the table, plots and TensorBoard."""
