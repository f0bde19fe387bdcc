"""Makes sites of a file's arrays of positions, unless it seems to hold gains too."""

import numpy as np

from cellfree_gym.files.arrays.contents import Contents
from cellfree_gym.files.options import ANGLES, GAINS, POSITIONS, Options, how_to_say
from cellfree_gym.layout import LayoutSet, Site


def read_sites(contents: Contents, options: Options) -> Site | LayoutSet:
    first = bool(options.axes and options.axes[0] == "setup")
    rus, ues = (contents.points(name, setups_first=first) for name in POSITIONS)
    shapes = contents.shapes(contents.others)
    sizes = [points.shape[1] for points in (rus, ues) if points is not None]
    # An array with an entry for each link may be gains under another name.
    matrices = [n for n, shape in shapes.items() if len(shape) > 1 and {*sizes} <= {*shape}]
    matrices = [n for n in matrices if np.prod(shapes[n]) >= max(2, np.prod(sizes))]
    if rus is None or (matrices and "ru_positions_m" not in options.names):
        site = rus is not None and how_to_say(ru_positions_m=contents["ru_positions_m"].name)
        raise ValueError(
            f"no array is named snr_db or gainOverNoisedB; {contents.summary()}. Say which holds "
            f"the gains, as in {how_to_say(snr_db=next(iter(matrices or shapes), 'NAME'))}. In "
            f"place of snr_db may stand {', '.join(list(GAINS)[1:])}; {', '.join(ANGLES)} and "
            f"{' and '.join(POSITIONS)} are named likewise"
            + (f". For the positions alone, say {site}" if site else "")
        )
    count = max(len(rus), 1 if ues is None else len(ues))
    options.refuse("a site", *POSITIONS, *["axes"] * (count > 1))
    if any(points is not None and len(points) not in (1, count) for points in (rus, ues)):
        raise ValueError("the positions of the RUs and of the UEs have different numbers of setups")
    sites = (
        Site(rus[n % len(rus)], None if ues is None else ues[n % len(ues)]) for n in range(count)
    )
    unread = dict.fromkeys(matrices[:1], "the gains come from the pathloss model")
    for name in [name for name in shapes if "height" in name.lower() and rus.shape[2] == 2][:1]:
        unread[name] = "heights are the positions' third column, or ru_height_m and ue_height_m"
    for name, why in (("torus_side_m", "a site is flat"), ("tx_power_dbm", "set it in the config")):
        if contents.number(name):
            unread[contents[name].name] = why
    return (next(sites) if count == 1 else LayoutSet(sites)).assuming(
        f"{name[:40]} is not read: {why}" for name, why in unread.items()
    )
