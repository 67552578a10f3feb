"""The steps of BAMP and BUTAMP."""
