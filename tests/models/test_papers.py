"""The papers' own parts, against values worked by hand."""

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import torch

from pvray.features.decomposition.iceemdan import high_and_low, iceemdan
from pvray.models.neural.layers.attention import SelfAttention, relative_scores, sinusoids
from pvray.models.neural.layers.fourier import FourierOperator
from pvray.models.registry import get_family
from pvray.models.sequence.fno_bilstm_nam import FnoBiLstmNamSettings, composite_loss
from pvray.models.sequence.icial import IcialSettings
from tests.models.plants import LATER, fit, fitted, mean_error
from tests.synthetic import make_site, make_spec, make_table

SWITCHES = ("feature_attention", "fno", "nam", "teacher_forcing", "component_weighting", "bidirectional")


def test_irpe_scores_match_a_case_worked_by_hand():
    query, key = torch.tensor([[1.0, 0], [0, 2]]), torch.tensor([[1.0, 1], [3, 0]])
    relative = torch.tensor([[1.0, 2], [0, 1], [4, 0]])  # for i − j of −1, 0 and 1
    u, v = torch.tensor([1.0, -1]), torch.tensor([0.5, 1])
    #           q·k + q·R + u·k + v·R
    expected = [[1 + 0 + 0 + 1, 3 + 1 + 3 + 2.5], [2 + 0 + 0 + 2, 0 + 2 + 3 + 1]]
    assert relative_scores(query, key, relative, u, v).tolist() == expected


def test_sinusoids_are_those_of_the_transformer():
    expected = [math.sin(3), math.cos(3), math.sin(0.03), math.cos(0.03)]
    assert sinusoids(torch.tensor([3]), 4)[0].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("position", ["none", "absolute", "relative", "irpe"])
def test_attention_is_blind_to_order_only_without_a_position_encoding(position):
    torch.manual_seed(0)
    attention, states = SelfAttention(4, 5, position), torch.randn(1, 5, 4)
    backwards = attention(states.flip(1))[0].flip(1)
    assert torch.allclose(attention(states)[0], backwards, atol=1e-5) == (position == "none")


def test_training_moves_the_u_and_v_of_irpe():
    attention = fitted("icial").forecaster.networks[0].attention
    assert attention.u.abs().max() > 0.01
    assert attention.v.abs().max() > 0.01


def test_the_composite_loss_matches_a_case_worked_by_hand():
    levels, truth = torch.tensor([0.25, 0.5, 0.75]), torch.tensor([[1.0, 3, 2, 99]])
    quantiles = torch.tensor([[[0.0, 1, 2], [0, 1, 2], [2, 3, 4], [0, 0, 0]]])
    known = torch.tensor([[1.0, 1, 1, 0]])
    quantile = ((0.25 + 0 + 0.25) + (0.75 + 1 + 0.75) + (0 + 0.5 + 0.5)) / 9
    derivative = ((0 - 2) ** 2 + math.exp(-1 / 4) * (2 + 1) ** 2) / 2
    peak = 2**2 / 3
    loss = composite_loss(quantiles, truth, known, levels, derivative_weight=0.1, peak_weight=0.3)
    assert float(loss) == pytest.approx(quantile + 0.1 * derivative + 0.3 * peak)


def test_teacher_forcing_decays_and_can_be_switched_off():
    settings = FnoBiLstmNamSettings(forcing_start=0.8, forcing_decay=0.5)
    assert [settings.forcing_ratio(done) for done in (0, 0.01, 0.02)] == pytest.approx([0.8, 0.4, 0.2])
    assert FnoBiLstmNamSettings(teacher_forcing=False).forcing_ratio(0) == 0


def test_a_teacher_reaches_only_the_steps_after_its_own():
    network, _, batch = fitted("fno-bilstm-nam").specimen(LATER)
    teacher = torch.full(batch.clear_power.shape, torch.nan)
    teacher[:, 1] = 5
    free, taught = network(batch), network(replace(batch, teacher=teacher))
    assert torch.equal(free[:, :2], taught[:, :2])
    assert not torch.allclose(free[:, 2], taught[:, 2])


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_of_the_six_switches_changes_the_model(switch):
    whole, ablated = fitted("fno-bilstm-nam", max_updates=5), fit("fno-bilstm-nam", max_updates=5, **{switch: False})
    assert not np.array_equal(whole.predict(LATER).point, ablated.predict(LATER).point)


def test_the_fourier_operator_drops_what_is_faster_than_its_modes():
    operator, time = FourierOperator(1, 4, modes=3), torch.arange(16.0)[None, :, None]
    slow, fast = (torch.sin(2 * torch.pi * cycles * time / 16) for cycles in (2, 5))
    torch.testing.assert_close(operator(slow + fast), operator(slow))
    assert not torch.allclose(operator(slow), operator(0 * slow), atol=1e-4)


def test_nam_contributions_sum_to_its_output_and_each_reads_one_feature():
    network, _, batch = fitted("fno-bilstm-nam").specimen(LATER)
    contributions = network.nam.contributions(batch)
    torch.testing.assert_close(contributions.sum(0), network.nam(batch))
    future = batch.future.clone()
    future[..., 3] += 1
    change = network.nam.contributions(replace(batch, future=future)) - contributions
    assert change.flatten(1).any(1).nonzero().flatten().tolist() == [batch.past.shape[-1] + 3]


def test_the_parts_of_nbeats_sum_to_its_forecast():
    model = fitted("nbeats-interpretable")
    (chart,) = model.explain(LATER)
    assert list(chart.series) == ["climatology", "trend", "seasonality", "weather"]
    forecast = 100 * (model.predict(LATER).point * LATER.daytime()).mean(axis=0)
    np.testing.assert_allclose(np.sum(list(chart.series.values()), axis=0), forecast, atol=1e-3)


def test_the_trend_of_nbeats_is_a_parabola_and_its_seasonality_has_no_mean():
    network, _, batch = fitted("nbeats-interpretable").specimen(LATER)
    parts = network.components(batch)
    assert parts["trend"].diff(3, dim=1).abs().max() < 1e-5 < parts["trend"].diff(2, dim=1).abs().max()
    assert parts["seasonality"].mean(1).abs().max() < 1e-5 < parts["seasonality"].abs().max()


def test_monte_carlo_dropout_changes_the_forecast_but_repeats():
    sampled, plain = fitted("nbeats"), fit("nbeats", dropout_samples=0)
    assert np.array_equal(sampled.predict(LATER).point, sampled.predict(LATER).point)
    assert 0 < np.abs(sampled.predict(LATER).point - plain.predict(LATER).point).mean() < 0.01


@pytest.mark.parametrize(("fsst", "signals"), [("univariate", ["power"]), ("multivariate", ["ghi"]), ("none", [])])
def test_fsst_lstm_transforms_power_or_the_measured_weather(fsst, signals):
    model = fit("fsst-lstm", fsst=fsst, max_updates=2)
    assert model.signals() == signals
    assert model.batch(LATER).past.shape[-1] == 4 + 14 * len(signals)


def test_fsst_lstm_transforms_the_diffuse_irradiance_unless_it_was_stored_without():
    layout, family = LATER.layout.model_copy(update={"observed": ("dhi", "ghi", "temp_air")}), get_family("fsst-lstm")
    spec, stored = make_spec(LATER).model_copy(update={"layout": layout}), {"fsst": "multivariate"}
    assert family.build(family.spelled_out(stored), spec).signals() == ["ghi", "dhi", "temp_air"]
    assert family.build(stored, spec).signals() == ["ghi", "temp_air"]


@pytest.mark.parametrize("switch", ["convolution", "attention"])
def test_icial_does_without_the_parts_that_its_paper_ablates(switch):
    whole, ablated = fitted("icial", max_updates=2), fit("icial", max_updates=2, **{switch: False})
    assert ablated.parameters() < whole.parameters()
    assert ("Attention" in [chart.title for chart in ablated.explain(LATER)]) == (switch != "attention")


def test_the_low_branch_of_icial_gets_more_than_the_residue():
    settings, site = IcialSettings(), make_site(step=timedelta(minutes=15))
    power = make_table(site, days=30)["power_kw"].to_numpy().reshape(-1, settings.decomposed_steps)
    low = high_and_low(power, settings.noise_members, crossing_rate=settings.crossing_rate)[..., 1]
    residues = [iceemdan(signal, settings.noise_members)[-1] for signal in power]
    assert (np.abs(low - residues).max(axis=1) > 0.01).mean() > 0.5


@pytest.mark.parametrize("weighted", [True, False])
def test_the_additive_model_reads_what_the_attention_weighted(weighted):
    network, _, batch = fit("fno-bilstm-nam", max_updates=2, weighted_nam=weighted).specimen(LATER)
    read = []
    network.nam.register_forward_pre_hook(lambda module, inputs: read.append(inputs[0].past))
    network(batch)
    assert torch.equal(read[0], network.encoder.weighted(batch.past) if weighted else batch.past)


def test_gradients_clipped_to_nothing_leave_a_network_untrained():
    assert mean_error(fit("lstm", clip_norm=1e-14).predict(LATER).point) > 2 * mean_error(
        fitted("lstm").predict(LATER).point
    )


def test_a_tabular_family_reads_the_azimuth_on_request():
    assert len(fit("lightgbm", azimuth=True).columns) == len(fitted("lightgbm").columns) + 2
