"""`EpisodeMetrics` for Stable-Baselines3. Only one who has a `VecEnv` loads this."""

from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from cellfree_gym.evaluation.tally import Recorder


class VecEpisodeMetrics(VecEnvWrapper):
    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._recorder = Recorder(self.num_envs, self.env_method, same_step=True)

    def reset(self) -> VecEnvObs:
        self._recorder.forget(range(self.num_envs))
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, infos = self.venv.step_wait()
        for index, metrics in self._recorder.add(infos, done.tolist()).items():
            infos[index].update(metrics)
        return observations, rewards, done, infos
