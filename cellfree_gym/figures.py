"""Figures for papers. Importing this module loads matplotlib."""

from cellfree_gym.report.figures import (
    plot_delay_cdf,
    plot_differences,
    plot_throughput_cdf,
    save_figures,
)

__all__ = ["plot_delay_cdf", "plot_differences", "plot_throughput_cdf", "save_figures"]
