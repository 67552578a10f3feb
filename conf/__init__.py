"""Hydra configs, installed as ``rismp_torch.conf``."""
