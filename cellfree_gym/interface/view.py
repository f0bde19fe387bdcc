"""An observation's columns by name, and what follows from them."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.graph import Graph, graph_form
from cellfree_gym.interface.observation import GAIN_SCALE_DB, WAIT_SCALE_SLOTS, observation_rows
from cellfree_gym.network.beams import Beams, stakes
from cellfree_gym.network.links import angular_support

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class BaseView:
    """The paper's columns. `ObservationView` adds a subclass for each extension."""

    __slots__ = ("_config", "_flat", "_form", "_rows")

    def __init__(self, observation: ArrayLike, config: Config) -> None:
        flat = np.asarray(observation, dtype=np.float32)
        self._form = form = observation_rows(config)
        if flat.shape[-1:] != (form.size,):
            raise ValueError(
                f"the observation has shape {flat.shape}, but num_ues={config.num_ues} and "
                f"observed_links={config.observed_links} give {form.size} numbers"
            )
        self._flat, self._rows, self._config = flat, form.ue_rows(flat), config

    @property
    def expected_rate(self) -> Floats32:
        """E[k] in bit/s/Hz, before the pilot overhead."""
        return self._column("expected_rate")

    @property
    def allocated_rate(self) -> Floats32:
        """r[k] for the coming slot, in bit/s/Hz."""
        return self._column("allocated_rate")

    @property
    def throughput(self) -> Floats32:
        """The moving average of the service rate, in bit/s/Hz."""
        return self._column("throughput")

    @property
    def service_rate(self) -> Floats32:
        """R[k] in the last slot, in bit/s/Hz."""
        return self._column("service_rate")

    @property
    def active(self) -> Bools:
        """Whether the UE was active in the last slot."""
        return self._column("active") > 0

    @property
    def covered(self) -> Bools:
        """Whether any RU can serve the UE."""
        return self._column("covered") > 0

    @property
    def wait_slots(self) -> Ints:
        """Slots since the last service: exact up to 10,000, and rounded by float32 beyond."""
        return self._slots("wait_slots")

    @property
    def link_ru(self) -> Ints:
        """The RU's index, or −1 for a missing link."""
        return self._index("link_ru", self._config.num_rus)

    @property
    def link_snr_db(self) -> Floats32:
        """The receive SNR per antenna, clipped to ±80 dB, or −inf for a missing link."""
        snr_db = self._column("link_snr_db") * np.float32(GAIN_SCALE_DB)
        return np.where(self._column("link_ru") < 0, np.float32(-np.inf), snr_db)

    @property
    def link_angle_rad(self) -> Floats32:
        """The direction from the RU to the UE, within ±π."""
        return self._column("link_angle_rad") * np.float32(np.pi)

    @property
    def link_first_beam(self) -> Ints:
        """A link arrives in `link_beam_count` neighbouring beams from this one on, modulo M."""
        return self._support()[0]

    @property
    def link_beam_count(self) -> Ints:
        """|S|, the number of beams in the link's angular support."""
        return self._support()[1]

    def coupling(self) -> "csr_array":
        """Sparse (K, K): [k, j] is j's mean interference over k's signal in the uplink."""
        ru = self._single(self.link_ru, "coupling")
        gain, served_gain = self._gains()
        return self._meetings(ru, stakes(served_gain), gain)

    def _gains(self) -> tuple[Floats, Floats]:
        """The links' g, and the same with 0 outside the cluster that the UE can expect."""
        config, gain = self._config, 10 ** (self.link_snr_db.astype(np.float64) / 10)
        rank = np.arange(config.observed_links)
        serves = (gain * config.num_antennas >= config.snr_threshold) | (rank == 0)
        serves &= (rank < config.max_cluster_size) & self.covered[:, None]
        return gain, gain * serves

    def _meetings(self, ru: Ints, own: Floats, other: Floats) -> "csr_array":
        """[k, j] sums own[k]·other[j] over the RUs where k and j ≠ k share a beam."""
        return Beams(ru, *self._support(), self._config.num_antennas).meetings(own, other)

    def graph(self) -> Graph:
        """The observation as a graph, scaled for a neural network. docs/graph.md has the columns.

        The keys are "ue" (K, ·), "ru" (L, ·), "link" (K, links, ·) and "link_ru" (K, links), which
        is −1 for a missing link.
        """
        return graph_form(self._config).graph(self._flat)

    def _support(self) -> tuple[Ints, Ints]:
        return angular_support(self.link_angle_rad.astype(np.float64), self._config)

    def _column(self, name: str, needs: str = "") -> Floats32:
        """A column as it stands in the array. `needs` is the field that turns it on."""
        per = self._form.per.get(name)
        if per is None:
            raise AttributeError(f"the observation has no {name}: that needs {needs}")
        rows = self._rows if per == "ue" else self._form.ru_rows(self._flat)
        return rows[..., self._form.places[name]]

    def _slots(self, name: str, needs: str = "") -> Ints:
        squashed = self._column(name, needs).astype(np.float64)
        slots = WAIT_SCALE_SLOTS * squashed / np.maximum(1 - squashed, 2.0**-25)
        return np.rint(slots).astype(np.int64)

    def _index(self, name: str, count: int, needs: str = "") -> Ints:
        return np.maximum(np.rint(self._column(name, needs) * count), -1).astype(np.int64)

    def _single(self, by_link: Ints, method: str) -> Ints:
        if by_link.ndim != 2:
            raise ValueError(f"{method}() takes one observation at a time, not a batch")
        return by_link
