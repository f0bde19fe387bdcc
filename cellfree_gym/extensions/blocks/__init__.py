"""Several resource blocks in a slot, each with its own fading and pilot noise."""

from cellfree_gym.base.text import count
from cellfree_gym.interface.extension import Extension
from cellfree_gym.kernel.slot import EpisodeState, Phase, Stage


class ResourceBlocks(Extension):
    """Runs steps 3 to 7 once for each block, on either back end. I is the mean over the blocks."""

    def is_on(self) -> bool:
        return self.config.resource_blocks > 1

    def description(self) -> str:
        return count(self.config.resource_blocks, "resource block")

    def attach(self, episode: EpisodeState) -> None:
        episode.radio.information_per_nat /= self.config.resource_blocks

    def arrange(self, stages: dict[Phase, list[Stage]]) -> None:
        one_block = stages[Phase.FADE] + stages[Phase.COMBINE] + stages[Phase.TRANSMIT]
        stages[Phase.TRANSMIT] += one_block * (self.config.resource_blocks - 1)
