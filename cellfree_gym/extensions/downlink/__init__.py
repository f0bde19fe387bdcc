"""The downlink: the RUs transmit along the uplink's receivers, within a power limit each.

It replaces step 7. Powers count in units of a UE's full power, and P is the limit in those.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Bools, Complexes, Floats
from cellfree_gym.config import Config
from cellfree_gym.extensions.downlink.stages import Precoders, clear_load, measure, transmit
from cellfree_gym.interface.extension import Extension
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.reference import Reference
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase
from cellfree_gym.kernel.state import DOWNLINK_WEIGHT, Radio
from cellfree_gym.layout import Layout, members
from cellfree_gym.physics.slot import cross_powers
from cellfree_gym.physics.uplink import Uplink


class Downlink(Extension):
    def is_on(self) -> bool:
        return self.config.direction == "downlink"

    def refusals(self) -> Iterator[str]:
        if self.config.ru_power_dbm is None:
            return
        if not self.is_on():
            yield "ru_power_dbm needs direction='downlink'"
        layouts = (one for one in members(self.config.layout) if isinstance(one, Layout))
        if any(layout.tx_power_dbm is None for layout in layouts):
            yield (
                "ru_power_dbm cannot apply: the layout's snr_db includes a transmit power, and "
                "does not say which. Give the layout a tx_power_dbm, or leave ru_power_dbm out"
            )

    def memory(self) -> dict[str, float]:
        active = min(self.config.max_active, self.config.num_ues) + 40
        return {"max_active², in the downlink": 8.0 * active * (active + self.config.num_rus)}

    def description(self) -> str:
        limit_dbm = self.config.ru_power_dbm
        return "downlink" if limit_dbm is None else f"downlink with {limit_dbm:g} dBm per RU"

    def attach(self, episode: EpisodeState) -> None:
        stages, radio = episode.stages, episode.radio
        limit = ru_power_limit(self.config, episode.layout)
        stages[Phase.SELECT].append(Compiled(clear_load, radio))
        if episode.reference:
            twin = partial(_transmit_in_numpy, episode.uplink, episode.reference, radio, limit)
            stages[Phase.TRANSMIT][0] = twin
        else:
            self.precoders = precoders = Precoders(self.config, limit)
            stages[Phase.TRANSMIT][:1] = (
                measure(precoders, radio),
                Compiled(transmit, precoders, radio),
            )


def ru_power_limit(config: Config, layout: Layout) -> float:
    """P. By default all RUs together have the power of as many UEs as there are places."""
    if config.ru_power_dbm is None or layout.tx_power_dbm is None:
        return min(config.max_active, config.num_ues) / config.num_rus
    limit_db = config.ru_power_dbm - layout.tx_power_dbm
    if (snr_db := layout.snr_db.max() + limit_db) > limits.MAX_SNR_DB:
        raise ValueError(
            f"a link has an SNR of {snr_db:.0f} dB in the downlink, but the limit is "
            f"{limits.MAX_SNR_DB:g} dB: set a lower ru_power_dbm"
        )
    return float(10 ** (limit_db / 10))


def downlink_information(
    uplink: Uplink,
    serves: Bools,
    receiver: Complexes,
    channel: Complexes,
    weights: Floats,
    limit: float,
) -> tuple[Floats, Floats]:
    """Step 7: I[k] = log2(1 + q[k]·t[k,k] / (1 + Σ q[j]·t[j,k] over j ≠ k)), as (n,).

    t[j,k] = |u[j]ᴴh[k]|², where u is the (L, n, M) `receiver` at unit norm. It also returns the
    (L,) share of its limit that each RU spends.
    """
    link_power = np.vecdot(receiver, receiver).real
    norm = np.where(link_power.any(axis=0), link_power.sum(axis=0), 1)
    shares = link_power / norm / limit
    power = uplink.downlink_power(serves, shares, weights)
    arriving = (power / norm)[:, None] * cross_powers(receiver, channel)
    signal = arriving.diagonal().copy()
    np.fill_diagonal(arriving, 0)
    return np.log1p(signal / (1 + arriving.sum(axis=0))) / np.log(2), shares @ power


def _transmit_in_numpy(uplink: Uplink, reference: Reference, radio: Radio, limit: float) -> None:
    if association := reference.association:
        weights = radio.power[DOWNLINK_WEIGHT, association.ues]
        information, load = downlink_information(
            uplink, association.serves, reference.receiver, reference.channel, weights, limit
        )
        reference.add_information(association.ues, information)
        radio.ru_load += load / uplink.config.resource_blocks


class DownlinkView(BaseView):
    __slots__ = ()

    def coupling(self) -> sparse.csr_array:
        """Sparse (K, K): [k, j] is j's mean interference over k's signal, by the links shown.

        In the uplink, it sums g[l,k]·g[l,j] over k's `max_cluster_size` strongest usable RUs l at
        which the two share a beam, and divides by G[k]², where G[k] is k's summed g there. In the
        downlink, the sum is over j's RUs, and the divisor G[j]·G[k]. Both UEs have the same power.
        The diagonal is 0.
        """
        coupling = super().coupling()
        if self._config.direction == "uplink":
            return coupling
        summed = self._gains()[1].sum(axis=1)
        inverse = np.divide(1, summed, out=np.zeros_like(summed), where=summed > 0)
        return sparse.csr_array(
            sparse.diags_array(inverse) @ coupling.T @ sparse.diags_array(summed)
        )
