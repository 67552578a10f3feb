"""BVAMP: exact linear steps for one phase setting."""
