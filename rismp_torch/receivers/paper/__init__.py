"""BAMP, BUTAMP and BiG-AMP + LS, from Wei et al."""
