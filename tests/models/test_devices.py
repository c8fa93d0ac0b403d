"""What can be known about training on a GPU without one."""

import catboost
import pytest
import torch
from catboost._catboost import DataMetaInfo, TargetStats, compute_training_options
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pvray.models.contract import Job
from pvray.models.neural import model, tabular
from pvray.models.neural.precision import mixed_precision
from pvray.models.registry import family_names, get_family
from tests.models.plants import TRAINING, fit

aten = torch.ops.aten
OURS = {name: get_family(name) for name in family_names() if not get_family(name).extra}
SEQUENCE = [name for name, family in OURS.items() if issubclass(family.model, model.NetworkModel)]
NETWORKS = [*SEQUENCE, *(name for name, family in OURS.items() if issubclass(family.model, tabular.RowNetworkModel))]
CASES = [*((name, {}) for name in NETWORKS), *(("lstm", {"strategy": each}) for each in ("direct", "recursive"))]
WINDOWS = TRAINING[:64]

every_network = pytest.mark.parametrize(("name", "settings"), CASES, ids=str)


class OneDevice(TorchDispatchMode):
    """Fail where CUDA would: when an operation's tensors, other than scalars and indices, are on several devices."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is aten._local_scalar_dense.default and args[0].is_meta:
            return 0  # a meta tensor has no value to read
        indexing = operation.overloadpacket in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
        indices_on_cpu = indexing and args[0].is_meta
        operands = [args[0], *args[2:]] if indices_on_cpu else [args, kwargs]
        devices = {leaf.device for leaf in tree_leaves(operands) if isinstance(leaf, Tensor) and leaf.ndim}
        assert len(devices) < 2 or operation is aten.copy_.default, f"{operation} mixes {devices}"
        return operation(*args, **(kwargs or {}))


class Stopped(Exception):
    pass


def up_to_training(monkeypatch, name, settings, device):
    """Fit until the training loop would start, and return the network and its loss on a batch."""

    def train(module, loss, *_):
        raise Stopped(module, lambda: loss(module, torch.arange(4).numpy(), 0.1))

    monkeypatch.setattr(model, "train", train)
    monkeypatch.setattr(tabular, "train", train)
    with pytest.raises(Stopped) as stopped:
        fit(name, WINDOWS, Job(device=device), **settings)
    return stopped.value.args


def test_the_check_notices_a_tensor_that_was_left_on_the_cpu():
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@every_network
def test_every_tensor_of_a_network_follows_it_to_its_device(name, settings, monkeypatch):
    with OneDevice():
        network, loss = up_to_training(monkeypatch, name, settings, "meta")
        loss().backward()
        network.eval()
        assert loss().is_meta


@every_network
def test_a_network_trains_in_mixed_precision_with_its_recurrent_layers_outside_it(name, settings, monkeypatch):
    network, loss = up_to_training(monkeypatch, name, settings, "cpu")
    types = set()
    for layer in network.modules():
        if isinstance(layer, nn.RNNBase | nn.RNNCellBase):
            layer.register_forward_hook(lambda _, __, output: types.update(x.dtype for x in tree_leaves(output)))
    with mixed_precision(network, "cpu"):
        error = loss()
    error.backward()
    assert types <= {torch.float32}
    assert not any("forward" in vars(layer) for layer in network.modules())
    assert torch.cat([each.grad.flatten() for each in network.parameters() if each.grad is not None]).isfinite().all()


def test_catboost_fits_the_same_kind_of_model_on_a_gpu(monkeypatch):
    asked = []
    monkeypatch.setattr(catboost.CatBoost, "fit", lambda booster, *_, **__: asked.append(booster.get_params()))
    kinds = []
    for device in ("cpu", "cuda:0"):
        fit("catboost", WINDOWS, Job(device=device), scope="both")  # which does not read the trees back
        data = DataMetaInfo(5000, 20, 0, TargetStats(0, 1), False)
        options = compute_training_options(asked[-1] | {"iterations": 1000}, data)
        kinds.append(
            (options["boosting_options"]["boosting_type"], options["tree_learner_options"]["leaf_estimation_method"])
        )
    assert kinds == [("Plain", "Exact")] * 2
