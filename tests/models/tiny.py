"""Settings that fit each family in a fraction of a second, and still learn something."""

_NETWORK = {"max_updates": 60, "batch_size": 32, "learning_rate": 0.01, "lookback": 8}
_STOCK = _NETWORK | {"layers": 1, "units": 16, "covariates": 4}
_ROWS = {"max_updates": 60, "batch_size": 64, "learning_rate": 0.01, "layers": 1, "units": 16}
_BOOSTER = {"rounds": 30, "learning_rate": 0.15}

TINY = {
    "persistence": {},
    "smart-persistence": {},
    "physical": {},
    "random-forest": {"trees": 10},
    "extra-trees": {"trees": 10},
    "svr": {"max_rows": 500},
    "lightgbm": _BOOSTER,
    "xgboost": _BOOSTER,
    "catboost": _BOOSTER | {"depth": 3, "l2": 3},
    "ngboost": {"rounds": 15, "learning_rate": 0.2, "depth": 3},
    "mlp": _ROWS | {"members": 2},
    "tabular-transformer": _ROWS | {"tokens": 4},
    "nbeats": _NETWORK | {"layers": 2, "units": 16, "dropout_samples": 4},
    "nbeats-interpretable": _NETWORK | {"layers": 2, "units": 16},
    "fno-bilstm-nam": _NETWORK | {"units": 16, "fno_units": 8},
    "fsst-lstm": _NETWORK | {"units": 16},
    "icial": _NETWORK | {"layers": 1, "units": 8, "decomposed_steps": 48, "noise_members": 2},
    "lstm": _NETWORK | {"units": 16},
    "da-gru": _NETWORK | {"units": 8, "lookback": 4},
    "tcn": _STOCK,
    "transformer": _STOCK,
    "tft": _STOCK | {"units": 8, "covariates": 2},
    "tide": _STOCK,
    "nhits": _STOCK,
    "dlinear": _NETWORK,
    "informer": _STOCK,
    "itransformer": _STOCK | {"max_updates": 100},
}
