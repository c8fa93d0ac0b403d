import logging
from dataclasses import replace
from datetime import timedelta
from logging.handlers import BufferingHandler

import numpy as np
import pytest
import torch
from torch import distributed, multiprocessing

from pvray.experiment.task import Task
from pvray.models.contract import Job
from pvray.models.neural.layers.decoding import dropout_masks
from pvray.models.neural.replicas import Replicas
from pvray.models.neural.scaling import Scaler
from pvray.models.neural.settings import TrainingSettings
from pvray.models.neural.training import Plan
from pvray.models.registry import get_family
from tests.models.plants import LATER, SITE, TABLE, TRAINING, by_day, constant_error, fit, fitted, mean_error
from tests.models.tiny import TINY
from tests.synthetic import make_spec, make_windows


def test_updates_follow_the_epochs_up_to_a_bound_and_scale_with_the_effort():
    settings = TrainingSettings(epochs=10, max_updates=500, batch_size=50)
    assert Plan.of(settings, 1000, Job()) == (200, 50)
    assert Plan.of(settings, 10**7, Job()) == (500, 50)
    assert Plan.of(settings, 10**7, Job(effort=0.2)) == (100, 50)
    assert Plan.of(settings, 40, Job()) == (80, 5)


def test_the_scaler_zeroes_gaps_and_constants_and_stays_within_what_it_saw():
    scaler, nan = Scaler(3), float("nan")
    scaler.learn(torch.tensor([[1, 7, nan], [3, 7, nan], [nan, 7, nan]]), Replicas.of(Job()))
    assert scaler(torch.tensor([[1, 9, 5], [100, 7, nan], [nan, 0, 0]])).tolist() == [[-1, 0, 0], [1, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("recent_power", [True, False])
def test_training_batches_equal_forecasting_batches_also_where_gaps_were_filled_late(recent_power, monkeypatch):
    windows = by_day(make_windows(SITE, TABLE, Task(every="1h", horizon="4h", recent_power=recent_power)))
    delay = np.random.default_rng(0).integers(4, size=windows.flat.delay.shape)
    windows = replace(windows, flat=windows.flat._replace(delay=delay))
    inputs = fit("lstm", windows, max_updates=1, lookback=48).forecaster.inputs
    monkeypatch.setattr("pvray.models.neural.inputs._WINDOWS_AT_ONCE", len(windows))
    direct = inputs.batch(windows, None)
    monkeypatch.setattr("pvray.models.neural.inputs._WINDOWS_AT_ONCE", 7)
    gathered = inputs.batches(windows, None)(torch.arange(len(windows)))
    torch.testing.assert_close(vars(gathered), vars(direct), rtol=0, atol=0)


def test_a_fit_leaves_the_random_numbers_of_the_process_alone_and_logs_no_seed():
    before, logged = torch.get_rng_state(), BufferingHandler(100)
    logging.getLogger("lightning_fabric").addHandler(logged)
    fit("informer", max_updates=2).predict(LATER)
    logging.getLogger("lightning_fabric").removeHandler(logged)
    assert torch.equal(torch.get_rng_state(), before)
    assert not logged.buffer


def test_another_seed_gives_another_network():
    assert fit("lstm", seed=1).dump() != fitted("lstm").dump()


@pytest.mark.parametrize("name", ["nbeats", "mlp"])
def test_a_resumed_fit_ends_on_the_same_weights_as_an_unbroken_one(name):
    states, later_states = [], []
    whole = fit(name, job=Job(checkpoint=states.append))
    resumed = fit(name, job=Job(resume=states[1], checkpoint=later_states.append))
    assert (len(states), len(later_states)) == (3, 1)
    assert resumed.dump() == whole.dump()


def fit_one_shard(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=90), world_size=2, rank=rank)
    shard, states = (TRAINING[:150], TRAINING[150:])[rank], []
    model = fit("nbeats", shard, Job(replicas=2, checkpoint=states.append), epochs=8)
    (folder / f"weights-{rank}").write_bytes(model.dump()["weights.safetensors"])
    assert len(states) == 3
    distributed.destroy_process_group()


@pytest.mark.slow
def test_replicas_with_unequal_shards_end_on_the_same_good_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    multiprocessing.spawn(fit_one_shard, (tmp_path,), nprocs=2)
    first, second = ((tmp_path / f"weights-{rank}").read_bytes() for rank in range(2))
    assert first == second
    model = get_family("nbeats").build(TINY["nbeats"], make_spec(TRAINING))
    model.restore({"weights.safetensors": first})
    assert mean_error(model.predict(LATER).point) < 0.4 * constant_error()
    np.testing.assert_allclose(
        model.forecaster.inputs.static.mean, fitted("nbeats").forecaster.inputs.static.mean, 1e-5
    )


@pytest.mark.parametrize("dropout", [0.05, 0.5])
def test_dropout_masks_drop_their_share_independently_and_keep_the_mean(dropout):
    torch.manual_seed(0)
    masks = torch.stack(dropout_masks(3, torch.empty(101, 333), dropout)).flatten(1)
    assert (masks == 0).float().mean(1).tolist() == pytest.approx([dropout] * 3, abs=0.01)
    assert masks.mean().item() == pytest.approx(1, abs=0.01)
    neighbours = torch.cat([masks[:, 1:], masks[:1, :-1]])
    assert (neighbours.corrcoef() - torch.eye(4)).abs().max() < 0.03
