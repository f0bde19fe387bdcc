"""The look of figures. It loads matplotlib."""

from cellfree_gym.rendering.style import (
    display_name,
    line_style,
    line_styles,
    new_figure,
    plot_cdf,
    save_figure,
)

__all__ = ["display_name", "line_style", "line_styles", "new_figure", "plot_cdf", "save_figure"]
