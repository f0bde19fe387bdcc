"""Figures for papers. Importing this package loads matplotlib."""

from cellfree_gym.figures.comparison import plot_differences, plot_throughput_cdf, save_figures

__all__ = ["plot_differences", "plot_throughput_cdf", "save_figures"]
