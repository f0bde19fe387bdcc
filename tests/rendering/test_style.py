import math

from matplotlib.colors import to_rgb

from cellfree_gym import evaluate
from cellfree_gym.figures import plot_throughput_cdf
from cellfree_gym.interface.policy import SHIPPED
from cellfree_gym.rendering.style import line_styles


def test_a_users_policy_is_thick_and_on_top_whatever_its_name(tiny):
    policies = {"PFS": "pfs", "pfs": "pfs", "pfs:v=3": "pfs:v=3", "mine": "random"}
    lines = plot_throughput_cdf(evaluate(policies, [0], config=tiny)).axes[0].lines
    theirs, *ours, mine = lines[:4]
    for line in theirs, mine:
        assert all(line.get_linewidth() > 2 * other.get_linewidth() for other in ours)
        assert all(line.get_zorder() > other.get_zorder() for other in ours)
    assert len({line.get_color() for line in lines[:4]}) == 4


def test_a_users_colour_is_far_from_each_of_ours():
    colours = [to_rgb(style["color"]) for style in line_styles([*SHIPPED, "mine"]).values()]
    assert min(math.dist(colours[-1], ours) for ours in colours[:-1]) > 0.3
