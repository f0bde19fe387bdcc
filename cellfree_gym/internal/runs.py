"""For experiments and training: runs, their store and their measures."""

from cellfree_gym.evaluation.intervals import mean_interval
from cellfree_gym.evaluation.measures.metrics import fair_mean, throughput_metrics, usual_reference
from cellfree_gym.evaluation.play import endless_env, play
from cellfree_gym.jobs.documents import read_document, write_document
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.lock import locked
from cellfree_gym.jobs.progress import progress_bar
from cellfree_gym.jobs.runner import Failure, Task, check_workers, run_tasks
from cellfree_gym.jobs.store import Store
from cellfree_gym.network.drop import draw_layout

__all__ = [
    "Failure",
    "Store",
    "Task",
    "check_workers",
    "draw_layout",
    "endless_env",
    "fair_mean",
    "fingerprint",
    "locked",
    "mean_interval",
    "play",
    "progress_bar",
    "read_document",
    "run_tasks",
    "throughput_metrics",
    "usual_reference",
    "write_document",
]
