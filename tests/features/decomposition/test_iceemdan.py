import numpy as np
import pytest
from PyEMD import CEEMDAN, EMD

from pvray.features.decomposition.iceemdan import NOISE, high_and_low, iceemdan, noise_modes
from pvray.features.decomposition.sifting import sift

TIME = np.arange(288)
FAST, SLOW = 0.5 * np.sin(2 * np.pi * TIME / 8), np.sin(2 * np.pi * TIME / 144)
DAYS = np.maximum(np.sin(2 * np.pi * TIME / 96), 0) * np.random.default_rng(0).uniform(0.5, 1, len(TIME))
INSIDE = slice(24, -24)


def reference_sift(signal):
    emd = EMD()
    emd.emd(signal, max_imf=1)
    return emd.imfs.sum(axis=0)


@pytest.mark.parametrize("signal", [DAYS, FAST + SLOW, np.zeros(288), TIME / 288, DAYS[:4]])
def test_the_modes_sum_to_the_signal(signal):
    np.testing.assert_allclose(iceemdan(signal, members=5).sum(axis=0), signal, atol=1e-12)


def test_two_tones_are_separated():
    high, low = high_and_low((FAST + SLOW)[None], members=20)[0].T
    assert np.abs(high - FAST)[INSIDE].mean() < 0.05
    assert np.abs(low - SLOW)[INSIDE].mean() < 0.05


@pytest.mark.parametrize("length", [12, 50, 288])
def test_sifting_agrees_with_pyemd_to_rounding(length):
    for signal in np.random.default_rng(1).normal(size=(20, length)).cumsum(axis=1):
        np.testing.assert_allclose(sift(signal), reference_sift(signal), atol=1e-9)


def test_the_modes_agree_to_a_millionth_with_the_recursion_run_on_pyemd():
    residue, modes = DAYS, iceemdan(DAYS, members=4)
    assert len(modes) >= 5
    for mode, added in zip(modes[:-1], noise_modes(len(DAYS), 4), strict=False):
        noisy = residue + NOISE * residue.std() * added
        local_mean = np.mean([member - reference_sift(member) for member in noisy], axis=0)
        np.testing.assert_allclose(mode, residue - local_mean, atol=1e-6)
        residue = local_mean


def test_the_fast_tone_agrees_within_a_tenth_with_pyemds_ceemdan():
    modes = CEEMDAN(trials=10, epsilon=NOISE, parallel=False, seed=0)(FAST + SLOW)
    theirs = sum(mode for mode in modes[:-1] if np.mean(np.diff(np.sign(mode)) != 0) >= 0.02)
    ours = high_and_low((FAST + SLOW)[None], members=10)[0, :, 0]
    assert np.abs(ours - theirs)[INSIDE].mean() < 0.1 * np.ptp(FAST)


def test_a_row_depends_on_no_other_and_gaps_are_bridged():
    gappy = np.where((TIME > 100) & (TIME < 110), np.nan, DAYS)
    parts = high_and_low(np.stack([FAST, gappy, np.full(288, np.nan)]), members=3)
    assert np.array_equal(parts[1], high_and_low(gappy[None], members=3)[0])
    np.testing.assert_allclose(parts[1].sum(axis=1), np.interp(TIME, TIME[gappy >= 0], DAYS[gappy >= 0]), atol=1e-6)
    assert np.isnan(parts[2]).all()
