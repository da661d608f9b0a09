"""Fits of power flows and voltages, and of any other Hermitian forms in phasors."""
