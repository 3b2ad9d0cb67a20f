"""Plots and the HTML report, drawn from a result's dataset alone."""
