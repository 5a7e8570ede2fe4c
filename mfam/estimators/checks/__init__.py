"""Checks of what a fit assumes. Each screens the data, then tries its remedy to see the harm."""
