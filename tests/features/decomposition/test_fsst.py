import numpy as np

from pvray.features.decomposition.fsst import channel_count, fsst, fsst_channels

TIME = np.arange(400)
FREQUENCY = 0.05 + 0.35 * TIME / len(TIME)
CHIRP = np.cos(2 * np.pi * np.cumsum(FREQUENCY))


def test_the_ridge_of_a_chirp_is_found_within_one_bin():
    energy = np.abs(fsst(CHIRP[None], frame=64)[0, 32:-32]) ** 2
    assert np.abs(energy.argmax(axis=1) - 64 * FREQUENCY[32:-32]).max() <= 1
    assert np.median(energy.max(axis=1) / energy.sum(axis=1)) > 0.9


def test_joining_the_rows_gives_what_ssqueezepy_gives_for_each():
    signals = np.random.default_rng(0).normal(size=(3, 24))
    joined = fsst(signals, frame=12)
    from ssqueezepy import ssq_stft

    for ours, signal in zip(joined, signals, strict=True):
        np.testing.assert_allclose(ours, ssq_stft(signal, n_fft=12, dtype="float64")[0].T, atol=1e-12)


def test_a_row_depends_on_no_other_and_gaps_are_bridged():
    gappy = np.where(TIME[:24] % 7 == 0, np.nan, CHIRP[:24])
    channels = fsst_channels(np.stack([100 * CHIRP[-24:], gappy, np.full(24, np.nan)]), frame=12)
    assert channels.shape == (3, 24, channel_count(12))
    np.testing.assert_allclose(channels[1], fsst_channels(gappy[None], frame=12)[0], atol=1e-7, equal_nan=False)
    assert np.isnan(channels[2]).all()
