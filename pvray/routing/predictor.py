"""The error predictor: CatBoost, from a request's features to each member's absolute error."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import catboost
import numpy as np

from pvray.arrays import Floats
from pvray.values import Value


class PredictorSettings(Value):
    depth: int = 4
    rounds: int = 60
    learning_rate: float = 0.08
    l2: float = 30.0


class ErrorPredictor:
    """It never sees the members' outputs, so it can choose among them before any has run."""

    def __init__(self, model: catboost.CatBoost) -> None:
        self._model = model

    @classmethod
    def fit(cls, x: Floats, errors: Floats, settings: PredictorSettings, seed: int, threads: int) -> "ErrorPredictor":
        """Learn `errors` [row, member] from `x` [row, feature]."""
        model = catboost.CatBoost(
            {
                "loss_function": "MultiRMSE",
                "iterations": settings.rounds,
                "depth": settings.depth,
                "learning_rate": settings.learning_rate,
                "l2_leaf_reg": settings.l2,
                "border_count": 15,
                "rsm": 0.3,
                "bootstrap_type": "No",
                "allow_const_label": True,
                "random_seed": seed,
                "thread_count": threads,
                "logging_level": "Silent",
                "allow_writing_files": False,
            }
        )
        return cls(model.fit(x, errors))

    def predict(self, x: Floats) -> Floats:
        """[row, member]"""
        # CatBoost starts threads to read a table that is stored row by row.
        errors = self._model.predict(catboost.Pool(np.asfortranarray(x), thread_count=1), thread_count=1)
        return np.maximum(errors.reshape(len(x), -1), 0).astype(np.float32)

    def dump(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            self._model.save_model(path := f"{folder}/errors.cbm")
            return Path(path).read_bytes()

    @classmethod
    def restore(cls, content: bytes) -> "ErrorPredictor":
        return cls(catboost.CatBoost().load_model(blob=content))


class RememberingPredictor(ErrorPredictor):
    """Answers the same question twice from memory."""

    def __init__(self, predictor: ErrorPredictor) -> None:
        super().__init__(predictor._model)
        self._last: tuple[Floats, Floats] | None = None

    def predict(self, x: Floats) -> Floats:
        if self._last is None or not np.array_equal(self._last[0], x, equal_nan=True):
            self._last = x, super().predict(x)
        return self._last[1]


def tune_predictor(score: Callable[[PredictorSettings], float], trials: int, seed: int) -> PredictorSettings:
    """Search the settings with Optuna, starting from the defaults."""
    import optuna

    def objective(trial: optuna.Trial) -> float:
        return score(
            PredictorSettings(
                depth=trial.suggest_int("depth", 2, 6),
                rounds=trial.suggest_int("rounds", 20, 120, log=True),
                learning_rate=trial.suggest_float("learning_rate", 0.03, 0.2, log=True),
                l2=trial.suggest_float("l2", 1, 1000, log=True),
            )
        )

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=4, seed=seed))
    study.enqueue_trial(PredictorSettings().model_dump())
    study.optimize(objective, n_trials=trials)
    return PredictorSettings(**study.best_params)
