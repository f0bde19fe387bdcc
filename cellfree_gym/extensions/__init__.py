"""The extensions of the paper's model, a folder each. This file is the one that lists them."""

from cellfree_gym.config import Config
from cellfree_gym.extensions.admission import AdmissionControl
from cellfree_gym.extensions.blocks import ResourceBlocks
from cellfree_gym.extensions.clusters import ClusterControl, LinkCost
from cellfree_gym.extensions.controls import RateAndPower
from cellfree_gym.extensions.downlink import Downlink, DownlinkView
from cellfree_gym.extensions.ergodic import ErgodicService
from cellfree_gym.extensions.lasting import LastingPilots, PilotView
from cellfree_gym.extensions.mobility import Mobility, MobilityView
from cellfree_gym.extensions.sleep import PowerCost, Sleep, SleepView
from cellfree_gym.extensions.textbook import TextbookModel, TextbookView
from cellfree_gym.extensions.traffic import QueueView, Traffic
from cellfree_gym.extensions.traffic.by_ru import Bursts, RuQueues, RuQueueView
from cellfree_gym.interface.checks import check_config
from cellfree_gym.interface.extension import install

install(
    Downlink,
    TextbookModel,
    ErgodicService,
    Mobility,
    RateAndPower,
    ResourceBlocks,
    LastingPilots,
    AdmissionControl,
    ClusterControl,
    LinkCost,
    PowerCost,
    Sleep,
    Traffic,
    Bursts,
    RuQueues,
)
Config.checks.append(check_config)


class ObservationView(
    DownlinkView, TextbookView, MobilityView, PilotView, SleepView, QueueView, RuQueueView
):
    """An observation's columns by name, in physical units.

    UE columns have shape (K,) and link columns (K, `observed_links`), strongest link first.
    A batch of observations gives the same with its leading axes.
    """

    __slots__ = ()
