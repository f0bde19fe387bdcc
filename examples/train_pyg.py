"""Train a PyTorch Geometric network on the graph view, and compare it with PFS and greedy.

pip install torch_geometric; python examples/train_pyg.py [STEPS [EPISODES]]
"""

import sys

import gymnasium as gym
import torch
from torch_geometric.nn import GraphConv

import cellfree_gym

ENVS, BEAMS, WIDTH, BONUS = 8, 8, 32, 0.3
STEPS, EPISODES = (*map(int, sys.argv[1:]), *(3000, 10)[len(sys.argv) - 1 :])


class Network(torch.nn.Module):
    """Predicts each UE's reward if it transmits. Messages go from UEs to RUs' beams, and back."""

    def __init__(self, features):
        super().__init__()
        self.ue = torch.nn.Linear(features + 1, WIDTH)
        self.up, self.down = GraphConv(WIDTH, WIDTH), GraphConv(WIDTH, WIDTH)
        self.out = torch.nn.Sequential(torch.nn.ReLU(), torch.nn.Linear(WIDTH, 1))

    def forward(self, graph):
        ue, ru, link, link_ru = (torch.tensor(graph[k]) for k in ("ue", "ru", "link", "link_ru"))
        # A batch is one large graph: each env's RUs come after the last env's.
        link_ru = link_ru.view(-1, *link_ru.shape[-2:])
        first_ru = ru.shape[-2] * torch.arange(len(link_ru))[:, None, None]
        present, snr, cos, sin = link.flatten(0, -3).unbind(-1)
        beam = (torch.atan2(sin, cos) * BEAMS / (2 * torch.pi)).round().long() % BEAMS
        ues, links = present.nonzero().T
        edges = torch.stack([ues, ((link_ru + first_ru).flatten(0, 1) * BEAMS + beam)[ues, links]])
        strength, size = torch.sigmoid(3 * snr[ues, links]), (len(snr), ru[..., 0].numel() * BEAMS)
        x = self.ue(torch.cat([ue.flatten(0, -2), snr[:, :1]], 1)).relu()
        beams = self.up((x, None), edges, strength / 4, size).relu()
        return self.out(self.down((beams, x), edges.flip(0), strength)).view(ue.shape[:-1])


def scores(graph, predicted):
    """Those who transmit get a bonus, since a prediction assumes that the others stay."""
    return predicted.detach().numpy() + 1 + BONUS * graph["ue"][..., 4]


torch.manual_seed(0)
envs = cellfree_gym.GraphObservation(gym.make_vec("CellFreeUL-v0", ENVS))
graph, _ = envs.reset(seed=cellfree_gym.TRAINING_SEEDS[0])
network = Network(graph["ue"].shape[-1])
optimizer = torch.optim.Adam(network.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
for _ in range(STEPS):
    predicted = network(graph)
    graph, _, _, _, info = envs.step(scores(graph, predicted + 0.1 * torch.randn_like(predicted)))
    errors = predicted - predicted.shape[1] * torch.tensor(info["ue_rewards"])
    optimizer.zero_grad()
    (errors * torch.tensor(info["active"])).square().mean().backward()
    optimizer.step()
    schedule.step()

model = cellfree_gym.Trained(lambda graph: scores(graph, network(graph)), wrap=envs)
policies = {"pfs": "pfs", "greedy": "greedy", "mine": model}
print(cellfree_gym.evaluate(policies, cellfree_gym.TEST_SEEDS[:EPISODES]))
