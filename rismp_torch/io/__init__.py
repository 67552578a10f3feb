"""Array files, stored results, tables, plots and TensorBoard."""
