"""Beamforming: the RIS's phases, and the downlink's precoder, that maximise the sum rate through given hops."""
